// swarmd as a daemon: its config file, its signals and its pidfile.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { heapFlags } from '../../src/node/heap-flags.js';
import { LoopbackCluster } from '../support/cluster.js';
import { attempt, SWARMD } from '../support/commands.js';
import { eventually } from '../support/wait.js';

const cluster = new LoopbackCluster();
const configFile = join(cluster.dir, 'swarmd.json');
const pidfile = join(cluster.dir, 'run', 'swarmd.pid');
let daemon;

const configure = (settings) => writeFileSync(configFile, JSON.stringify({ pidfile, ...settings }));
const zone = async () => (await daemon.nodesReady(1))[0].description.engine.labels.zone;

beforeAll(async () => {
  configure({ label: ['zone=a'] });
  daemon = await cluster.add('--config-file', configFile);
  await daemon.start();
});
afterAll(() => cluster.destroy());

it('only checks with --validate', async () => {
  const stateDir = join(cluster.dir, 'never-made');
  const validate = (...flags) => attempt([SWARMD, '--validate', '--config-file', configFile, '-d', stateDir, ...flags]);
  expect(await validate()).toMatchObject({ code: 0, stdout: 'configuration OK\n' });
  expect(await validate('--listen-engine-api', 'tcp://127.0.0.1:1')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('--tlscacert'),
  });
  expect(existsSync(stateDir)).toBe(false);
});

it('lets the heap grow to most of the memory, unless NODE_OPTIONS gives a limit', async () => {
  const tell = join(cluster.dir, 'tell.cjs');
  writeFileSync(tell, "console.error(require('v8').getHeapStatistics().heap_size_limit / 2 ** 20)");
  const limitMb = async (options) =>
    Number((await attempt([SWARMD, '--version'], { env: { NODE_OPTIONS: `--require ${tell} ${options}` } })).stderr);
  const memoryMb = Math.min(totalmem(), process.constrainedMemory() || Infinity) / 2 ** 20;
  expect((await limitMb('')) / memoryMb).toBeCloseTo(0.75, 1);
  expect(Math.floor((await limitMb('--max-old-space-size=500')) / 100)).toBe(5);
});

it('keeps the young generation small, unless NODE_OPTIONS gives its size', async () => {
  const tell = join(cluster.dir, 'flags.cjs');
  writeFileSync(tell, 'console.error(process.execArgv.join())');
  const flags = async (options) =>
    (await attempt([SWARMD, '--version'], { env: { NODE_OPTIONS: `--require ${tell} ${options}` } })).stderr;
  expect(await flags('')).toContain('--max-semi-space-size=8');
  expect(await flags('--max-semi-space-size=32')).toMatch(/^--max-old-space-size=\d+(,--v8-pool-size=\d)?$/m);
});

it('sets only flags that this version of V8 knows', async () => {
  const { code, stderr } = await attempt([process.execPath, ...heapFlags(process.versions.v8), '-e', '0']);
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
});

it('reloads on SIGHUP, and a bad file changes nothing', async () => {
  expect(await zone()).toBe('a');
  configure({ label: ['zone=b'], 'log-level': 'loud' });
  daemon.signal('SIGHUP');
  await eventually(() => daemon.log().includes('nothing has changed'));
  expect(await zone()).toBe('a');
  configure({ label: ['zone=c'], 'election-tick': 20 });
  daemon.signal('SIGHUP');
  await eventually(async () => (await zone()) === 'c');
  expect(daemon.log()).toMatch(/election-tick.*only at the next start/);
});

it('writes a report with no token in it on SIGUSR1', async () => {
  daemon.signal('SIGUSR1');
  const file = await eventually(() => /"file":"([^"]+)".*diagnostic report/.exec(daemon.log())?.[1]);
  const report = readFileSync(file, 'utf8');
  expect(JSON.parse(report).manager).toMatchObject({ leads: true, objects: { node: 1 } });
  expect(report).not.toMatch(/SWMTKN|--config-file/);
});

it('keeps a pidfile until it stops', async () => {
  expect(readFileSync(pidfile, 'utf8')).toBe(`${daemon.pid}\n`);
  expect(await daemon.stop()).toBe(0);
  expect(existsSync(pidfile)).toBe(false);
});
