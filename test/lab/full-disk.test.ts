// A real disk that fills up: a small tmpfs in a mount namespace of the leader's own. It needs root, but no Docker.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { afterAll, expect, test } from 'vitest';
import { CreateConfigRequest } from '../../src/api/swarmkit.js';
import { LoopbackCluster } from '../support/cluster.js';
import { formCluster } from '../support/daemon.js';
import { eventually } from '../support/wait.js';

const DISK_BYTES = 128 * 1024 * 1024;
const cluster = new LoopbackCluster();
afterAll(() => cluster.destroy());

test('a leader with a full disk steps aside, and returns when there is room', async () => {
  const [full, second, third] = [await cluster.add(), await cluster.add(), await cluster.add()];
  mkdirSync(full.stateDir);
  const mount = `mount -t tmpfs -o size=${DISK_BYTES},mode=700 tmpfs ${full.stateDir} && exec "$@"`;
  full.wrapper = async () => ['unshare', '--mount', '--fork', 'sh', '-c', mount, 'sh'];
  await formCluster(cluster.nodes);
  const filler = `/proc/${full.pid}/root${full.stateDir}/filler`;
  expect(() => writeFileSync(filler, Buffer.alloc(DISK_BYTES))).toThrow('ENOSPC');

  const written = [];
  let attempts = 0;
  const write = () =>
    eventually(async () => {
      const spec = { annotations: { name: `c${attempts++}` }, data: Buffer.alloc(100_000, 'x') };
      return written.push((await second.control.createConfig(CreateConfigRequest.create({ spec }))).config.id);
    });
  await eventually(async () => (await write()) && full.log().includes('the disk is full'));
  await eventually(async () => (await cluster.leader()) !== full);
  await write();

  rmSync(filler);
  await third.stop('SIGKILL');
  await write();
  const { configs } = await eventually(() => full.control.listConfigs({}));
  expect(configs.map(({ id }) => id)).toEqual(expect.arrayContaining(written));
});
