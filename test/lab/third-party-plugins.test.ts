// A volume plugin that others wrote: rclone, as a process on one of two hosts.
import { spawn } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { Lab } from './support/lab.js';

const QUICK = '--detach --no-resolve-image --stop-grace-period 100ms --restart-condition none';
let lab, manager, worker, storage;

beforeAll(async () => {
  lab = await Lab.up(2);
  [manager, worker] = lab.hosts;
  storage = join(worker.dir, 'remote');
  mkdirSync(storage);
  await lab.formCluster({ managers: 1, workers: 1 });
});
afterAll(() => lab?.down());

function create(name, option, script) {
  const mount = `type=volume,src=${name},dst=/data,volume-driver=rclone,volume-opt=${option}`;
  const flags = [...QUICK.split(' '), '--name', name, '--mount', mount];
  return manager.starling('service', 'create', ...flags, 'busybox:latest', 'sh', '-c', script);
}

const statusHas = (service, ...parts) =>
  eventuallyPasses(async () => {
    const status = await manager.starling('service', 'ps', '--no-trunc', '--format', '{{.Node}} {{.Error}}', service);
    for (const part of parts) expect(status).toContain(part);
  });

test("a task waits for rclone, runs where it is, and reads and writes the plugin's storage", async () => {
  writeFileSync(join(storage, 'question'), 'ping');
  await create('copier', `remote=${storage}`, 'tr i o < /data/question > /data/answer; exec sleep 3600');
  await statusHas('copier', 'missing plugin on 2 nodes', 'rclone');

  const [command, ...args] = await worker.enter();
  const folders = ['base-dir', 'cache-dir', 'config'].map((flag) => `--${flag}=${join(worker.dir, flag)}`);
  // It ends with its host.
  spawn(command, [...args, 'rclone', 'serve', 'docker', ...folders], { stdio: 'ignore' });
  await eventuallyPasses(() => expect(readFileSync(join(storage, 'answer'), 'utf8')).toBe('pong'), 60_000);
  await eventually(async () => (await worker.containers('copier')).length === 1);
});

test("the plugin's own refusal is in the task's status", async () => {
  await create('mistyped', 'colour=blue', 'true');
  await statusHas('mistyped', 'h2', 'unsupported backend option "colour" (volume driver rclone)');
});
