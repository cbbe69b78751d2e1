import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { soloStore } from '../../test/support/store.js';
import { LocalVolume } from '../api/starling.js';
import { ClusterSpec, Mount_Type, ServiceSpec, Task } from '../api/swarmkit.js';
import { checkClusterLabels } from './labels.js';
import { localVolume, markNewest } from './local-volumes.js';
import { deployAdvice, drainAdvice } from './volume-advice.js';
import { volumeEvent } from './volume-events.js';
import { copyRows } from './volume-rows.js';

const stored = LocalVolume.decode(readFileSync(new URL('fixtures/local-volume-1.bin', import.meta.url)));
const STRAYED = 'db.1 started on an empty copy of volume data on two: its data was left on one';
const STICKY = { 'starling.volumes': 'sticky' };

test('a record of format 1 opens', () => {
  expect(copyRows(stored)).toMatchObject([
    { node: 'two', state: 'newest', users: ['db.1'], note: `${STRAYED}; the last move failed: node three is down` },
    { node: 'one', state: 'left behind', bytes: 4096, since: 1_700_000_000_000 },
  ]);
});

test('a start away from the data is one event', () => {
  expect(volumeEvent({ ...stored, copies: [] }, stored)).toEqual({ action: 'warning', text: STRAYED });
  expect(volumeEvent(stored, stored)).toBeUndefined();
});

test('names that differ only in letter case are two volumes', async () => {
  const runtime = simulatedRuntime();
  const solo = soloStore(runtime);
  solo.elect();
  await runtime.clock.run(
    solo.head.transact((tx) => {
      for (const name of ['data', 'Data']) markNewest(tx, runtime.random, { name, nodeId: `has ${name}` }, 0);
    }),
  );
  const holders = (name) => localVolume(solo.store.committed, name).copies.map(({ nodeId }) => nodeId);
  expect([holders('data'), holders('Data')]).toEqual([['has data'], ['has Data']]);
});

function specOf({ labels = {}, constraints = [], global = undefined, ...mount } = {}) {
  const mounts = [{ type: Mount_Type.VOLUME, source: 'data', target: '/data', ...mount }];
  const task = { container: { mounts }, placement: { constraints } };
  return ServiceSpec.fromPartial({ annotations: { name: 'db', labels }, task, global });
}
const NFS = { driverConfig: { name: 'local', options: { type: 'nfs', device: ':/export' } } };

test.each([
  [{}, /local volume data.*starling.volumes=sticky/],
  [{ labels: STICKY, volumeOptions: NFS }, /does not cover volume data/],
  [{ labels: STICKY, source: 'of-{{ .Node.Hostname }}' }, /does not cover/],
  [{ labels: STICKY, type: Mount_Type.BIND }, /has no effect/],
])('a deploy of %j is warned', (options, warning) => {
  expect(deployAdvice(specOf(options), undefined)).toEqual([expect.stringMatching(warning)]);
});

test.each([
  { labels: STICKY },
  { labels: { 'starling.volumes': 'preferred' } },
  { readonly: true },
  { source: '' },
  { volumeOptions: NFS },
  { global: {} },
  { constraints: ['node.hostname == one'] },
])('a deploy of %j is not', (options) => {
  expect(deployAdvice(specOf(options), undefined)).toEqual([]);
});

test.each([
  [STICKY, /start-first has no effect.*sticky volume data/],
  [{}, /start-first, two tasks write the local volume data at once/],
])('start-first with the labels %j is warned', (labels, warning) => {
  const spec = ServiceSpec.fromPartial({ ...specOf({ labels }), update: { order: 1 } });
  expect(deployAdvice(spec, undefined).at(-1)).toMatch(warning);
});

test('a copy that goes missing is one event', () => {
  const missing = { ...stored, copies: stored.copies.map((copy) => ({ ...copy, missing: copy.hostname === 'two' })) };
  expect(volumeEvent(stored, missing).text).toBe('volume data went missing on two, with the data that it held');
  expect(volumeEvent(missing, missing)).toBeUndefined();
});

test("a drain names the slot's volume, and the cluster's default decides what it says", () => {
  const spec = specOf({ source: 'data-{{.Task.Slot}}' });
  const task = Task.fromPartial({ slot: 2, spec: spec.task });
  const cluster = ClusterSpec.fromPartial({ annotations: { labels: STICKY } });
  expect(drainAdvice(task, spec, undefined, new Set()).text).toMatch(/^db.2 leaves volume data-2 behind.*=sticky/);
  expect(drainAdvice(task, spec, cluster, new Set()).moves).toBe(true);
  expect(drainAdvice(task, spec, cluster, new Set(['data-2']))).toBeUndefined();
  expect(deployAdvice(spec, cluster)).toEqual([]);
  expect(() => checkClusterLabels({ labels: { 'starling.volumes': 'stiky' } })).toThrow(/starling.volumes="stiky"/);
});
