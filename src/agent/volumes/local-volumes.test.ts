// A node's answers to the leader's orders, on real folders.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { simulatedRuntime } from '../../../test/support/runtime.js';
import { volumeEngine } from '../../../test/support/volume-engine.js';
import { ApiError, Code } from '../../api/errors.js';
import { VolumeOrder_Verb as Verb, VolumeOrder } from '../../api/starling.js';
import { Mount_Type, Task } from '../../api/swarmkit.js';
import { deferred } from '../../runtime/waiting.js';
import { LocalVolumes } from './local-volumes.js';
import { MissingVolumes } from './missing-volumes.js';
import { whyNoRsync } from './rsync.js';

const root = mkdtempSync(join(tmpdir(), 'local-volumes-'));
const engine = Object.assign(volumeEngine(root), { endpoint: { socketPath: '' } });
const { signal } = new AbortController();
const sessionOf = (client) => ({ signal, channel: { client: () => client } });
const create = (Name) => engine.json('POST', '/volumes/create', { body: { Name } });
afterAll(() => rmSync(root, { recursive: true }));

function give(order) {
  const report = deferred();
  async function* listenVolumeOrders() {
    yield VolumeOrder.fromPartial(order);
    await report.promise;
  }
  new LocalVolumes(engine).obey(sessionOf({ listenVolumeOrders, reportVolumeOrder: report.resolve })).catch(() => {});
  return report.promise;
}

describe.skipIf(await whyNoRsync())('before a move', () => {
  test('a target without room refuses, and counts the copy that it would write over', async () => {
    const refusal = await give({ verb: Verb.PREPARE, name: 'large', bytes: 2 ** 52 });
    expect(refusal.error).toMatch(/volume large needs .* free/);
    writeFileSync(join((await create('old')).Mountpoint, 'file'), Buffer.alloc(1e6, 1));
    expect(await give({ verb: Verb.PREPARE, name: 'old', replace: true, bytes: 1000 })).toMatchObject({
      error: '',
      bytes: 0,
    });
    expect(await give({ verb: Verb.PREPARE, name: 'new', bytes: 1000 })).toMatchObject({ error: '', bytes: 1000 });
  });

  test('a source says that it is empty, or that a plain container uses it, before any task has stopped', async () => {
    const { Mountpoint } = await create('source');
    engine.holders.push([{ State: 'running', Labels: { 'com.docker.swarm.task.id': 'task' } }]);
    expect(await give({ verb: Verb.INSPECT, name: 'source' })).toMatchObject({ empty: true, obstacle: '' });
    writeFileSync(join(Mountpoint, 'file'), '');
    engine.holders.push([{ State: 'running', Names: ['/shell'] }]);
    expect(await give({ verb: Verb.INSPECT, name: 'source' })).toMatchObject({
      empty: false,
      obstacle: 'the container shell is using volume source',
    });
  });
});

test.each([
  ['is there', 'present', [], 0],
  ['is new', 'absent', [false], 0],
  ['is unknown to an older leader', 'absent', [Code.Unimplemented], 0],
  ['may be missing', 'absent', [Code.Unavailable, true, false], 2],
])("a task's volume that %s", async (_, source, answers, waits) => {
  await create('present');
  const { clock } = simulatedRuntime();
  const volumes = new MissingVolumes(clock, engine);
  async function reportMissingVolume() {
    const wait = answers.shift();
    if (typeof wait === 'boolean') return { wait };
    throw new ApiError(wait, 'no');
  }
  await volumes.follow(sessionOf({ reportMissingVolume }));
  const task = Task.fromPartial({ spec: { container: { mounts: [{ type: Mount_Type.VOLUME, source }] } } });
  const said = [];
  await clock.run(volumes.clear({ task: () => task, progress: (text) => said.push(text) }, signal));
  expect([answers, said.length]).toEqual([[], waits]);
});
