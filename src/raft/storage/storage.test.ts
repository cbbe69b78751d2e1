import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { SimulatedDisk } from '../../../test/support/disk.js';
import { recordingLogger, seededRandom } from '../../../test/support/runtime.js';
import { systemDisk } from '../../runtime/disk.js';
import { systemRuntime } from '../../runtime/runtime.js';
import { Store } from '../../store/store.js';
import { openRaft } from '../open.js';
import { Storage } from './storage.js';

const KEY = { id: 1, key: Buffer.alloc(32, 7) };
const keys = { current: () => KEY, all: () => [KEY], onRotate() {} };
const LOG = '/raft/0000000002.log';
const RUNS = { seed: Number(process.env.FUZZ_SEED ?? 1), numRuns: Number(process.env.FUZZ_RUNS ?? 150) };

/** Nothing here depends on time, so every timer fires at once. */
const clock = { monotonic: () => 0, after: (_, fire) => queueMicrotask(fire), defer: queueMicrotask };

const bytes = (maxLength) => fc.uint8Array({ maxLength }).map((array) => Buffer.from(array));
const someWrites = fc.array(fc.record({ back: fc.nat(3), data: fc.array(bytes(60), { maxLength: 3 }) }), {
  minLength: 1,
  maxLength: 6,
});

/** A folder with a snapshot and those writes, and what it must read as after each of them. */
async function written(writes) {
  const runtime = { clock, random: seededRandom(1), log: recordingLogger() };
  const disk = new SimulatedDisk(runtime);
  const open = () => new Storage({ runtime, disk: disk.mount(), folder: '/raft', keys });
  const storage = open();
  await storage.load();
  const snapshot = await storage.writeSnapshot({ metadata: { index: 10, term: 1 }, parts: [Buffer.from('state')] });
  let state = { term: 1, vote: '9223372036854775807', commit: 10 };
  await storage.checkpoint({ identity: { raftId: '7', peers: [] }, snapshot, state, entries: [] });
  let log = [];
  const stages = [{ end: storage.segmentBytes, state, entries: log }];
  for (const { back, data } of writes) {
    state = { ...state, term: state.term + 1 };
    const kept = data.length > 0 ? log.slice(0, Math.max(0, log.length - back)) : log;
    const entries = data.map((Data, i) => ({ Term: state.term, Index: 11 + kept.length + i, Type: 0, Data }));
    await storage.append({ state, entries });
    log = [...kept, ...entries];
    stages.push({ end: storage.segmentBytes, state, entries: log });
  }
  return { disk, open, stages };
}

async function expectToRead(storage, { state, entries }) {
  expect(await storage.load()).toMatchObject({ raftId: '7', state, entries });
  expect(storage.damage).toBeUndefined();
}

test('a log that is cut anywhere and followed by any bytes reads as its whole records, and can be added to', () =>
  fc.assert(
    fc.asyncProperty(someWrites, fc.nat(), bytes(40), async (writes, cut, noise) => {
      const { disk, open, stages } = await written(writes);
      const whole = disk.contents(LOG);
      const length = stages[0].end + (cut % (whole.length - stages[0].end + 1));
      const torn = Buffer.concat([whole.subarray(0, length), noise]);
      disk.tamper(LOG, torn);
      const stage = stages.findLast(({ end }) => torn.subarray(0, end).equals(whole.subarray(0, end)));
      const storage = open();
      await expectToRead(storage, stage);
      const state = { term: 99, vote: '1', commit: 10 };
      await storage.append({ state, entries: [] });
      disk.crash();
      await expectToRead(open(), { ...stage, state });
    }),
    RUNS,
  ));

test('a changed bit anywhere but in the last record is named as damage, and no file is touched', () =>
  fc.assert(
    fc.asyncProperty(someWrites, fc.boolean(), fc.nat(), fc.nat(7), async (writes, inLog, at, bit) => {
      const { disk, open, stages } = await written(writes);
      const path = inLog ? LOG : '/raft/0000000001.snapshot';
      const file = disk.contents(path);
      file[at % (inLog ? stages.at(-2).end : file.length)] ^= 1 << bit;
      disk.tamper(path, file);
      const storage = open();
      await storage.load();
      expect(storage.damage).toContain(`${path} is damaged`);
      expect([disk.contents(path), disk.paths().length]).toEqual([file, 3]);
    }),
    RUNS,
  ));

test('any bytes in place of a file are damage, never a crash', () =>
  fc.assert(
    fc.asyncProperty(fc.nat(2), fc.oneof(bytes(200), fc.json().map(Buffer.from)), async (which, noise) => {
      const { disk, open } = await written([]);
      const path = disk.paths()[which];
      disk.tamper(path, noise);
      const storage = open();
      await storage.load();
      expect(storage.damage).toContain(`${path} is damaged`);
    }),
    RUNS,
  ));

test('records that have changed places are not read', async () => {
  const { disk, open, stages } = await written(Array(3).fill({ back: 0, data: [] }));
  const [first, second, third, fourth] = stages.map(({ end }, i) =>
    disk.contents(LOG).subarray(stages[i - 1]?.end, end),
  );
  disk.tamper(LOG, Buffer.concat([first, third, second, fourth]));
  const storage = open();
  await storage.load();
  expect(storage.damage).toContain(`the record at byte ${stages[0].end}`);
});

test('a missing manifest is damage, and one of a newer format is left alone', async () => {
  const { disk, open } = await written([]);
  disk.tamper('/raft/manifest.json', Buffer.from('{"version":2}'));
  await expect(open().load()).rejects.toThrow('format version 2, which a newer Starling wrote');
  disk.tamper('/raft/manifest.json');
  const storage = open();
  await storage.load();
  expect(storage.damage).toBe('/raft/manifest.json is damaged: the file is missing');
});

test('opens the files of format version 1', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'raft-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  cpSync(new URL('fixtures/v1', import.meta.url), folder, { recursive: true });
  const runtime = systemRuntime(recordingLogger());
  const machine = new Store(runtime);
  const settings = () => undefined;
  const raft = await openRaft({
    runtime,
    disk: systemDisk,
    folder,
    nodeId: 'a',
    address: 'a:2377',
    machine,
    keys,
    settings,
  });
  await raft.resume();
  expect(machine.committed.all('config').map(({ id }) => id)).toEqual(['1', '2', '3', '4', '5']);
  expect(raft.members()).toMatchObject([{ nodeId: 'a', address: 'a:2377' }]);
  await raft.stop();
});

test('a checkpoint leaves the files that it replaces for later, or for the next start', async () => {
  for (const remove of [(storage) => storage.removeReplaced(), (_, open) => open().load()]) {
    const { disk, open } = await written([]);
    const storage = open();
    await storage.load();
    const before = await disk.mount().list('/raft');
    const snapshot = await storage.writeSnapshot({ metadata: { index: 20, term: 1 }, parts: [Buffer.from('newer')] });
    await storage.checkpoint({ snapshot, state: { term: 1, vote: '0', commit: 20 }, entries: [] });
    expect(await disk.mount().list('/raft')).toEqual(expect.arrayContaining(before));
    await remove(storage, open);
    expect((await disk.mount().list('/raft')).filter((name) => before.includes(name))).toEqual(['manifest.json']);
  }
});

test('a checkpoint that found the disk full at any step can be tried again', async () => {
  for (let step = 1, failed = true; failed; step++) {
    const { disk, open } = await written([]);
    const storage = open();
    await storage.load();
    const snapshot = await storage.writeSnapshot({ metadata: { index: 20, term: 1 }, parts: [Buffer.from('newer')] });
    const contents = { state: { term: 1, vote: '0', commit: 20 }, entries: [] };
    // A copy-on-write file system needs room even to remove a file.
    let fullAt = disk.writes + step;
    Object.defineProperty(disk, 'failWith', { get: () => (disk.writes === fullAt ? 'ENOSPC' : undefined) });
    await storage.checkpoint({ snapshot, ...contents }).catch(() => storage.checkpoint({ snapshot, ...contents }));
    failed = disk.writes >= fullAt;
    fullAt = 0;
    await expectToRead(open(), contents);
  }
});
