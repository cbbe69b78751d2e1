import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { controlPlane } from '../../../test/support/control.js';
import {
  BackupRelayDefinition,
  BackupReport,
  BackupsDefinition,
  CreateBackupRequest,
  LocalVolume,
  StoredBackupStatus,
  StoredFormerManager,
  StoredIgnoredOptions,
  VolumeCopy_State,
  VolumeUser_Start,
} from '../../api/starling.js';
import { Mount_Type, NodeStatus_State, TaskState } from '../../api/swarmkit.js';
import { assess } from '../../model/assess/assess.js';
import { IGNORED_OPTIONS } from '../../model/assess/ignored-options.js';
import { saveLocalVolume } from '../../model/local-volumes.js';
import { localChannel } from '../../rpc/local.js';
import { startBackups } from './backups.js';

const HOUR = 3_600_000;

/** A service with an hourly backup, whose node answers only when the test does. */
async function hourly(...mounts) {
  const plane = await controlPlane({ nodes: [{ id: 'n', status: { state: NodeStatus_State.READY } }] });
  // No agent keeps a session here, so the dispatcher must not look for one.
  const lead = () => {
    plane.solo.elect();
    plane.term = { ...plane.term, head: plane.solo.head, nodeId: 'n' };
    const bindings = startBackups(plane.term);
    const caller = { identity: { nodeId: 'n', role: 'swarm-worker', clusterId: 'cluster' }, address: '' };
    const relay = localChannel(plane.clock, bindings, caller).client(BackupRelayDefinition);
    const orders = [];
    (async () => {
      for await (const order of relay.listenBackupOrders({})) orders.push(order);
    })().catch(() => {});
    const answer = async (error = '') => {
      await plane.clock.run(relay.reportBackup(BackupReport.create({ id: orders.at(-1).id, error })));
      await plane.clock.advance(10);
    };
    const manager = { ...caller, identity: { ...caller.identity, role: 'swarm-manager' } };
    const client = localChannel(plane.clock, bindings, manager).client(BackupsDefinition);
    const byHand = async (request) => {
      const made = client.createBackup(CreateBackupRequest.create(request));
      await plane.clock.advance(100);
      await answer();
      await plane.clock.run(made);
      return orders.at(-1);
    };
    return { orders, answer, byHand };
  };
  await plane.createFile('secret', 'starling-backup', 'RESTIC_REPOSITORY=/b\nRESTIC_PASSWORD=p\nSWARM_BACKUP_KEY=root');
  const service = await plane.createService('db', {
    annotations: { name: 'db', labels: { 'starling.backup.schedule': '@hourly', 'starling.backup.keep': '3' } },
    container: { mounts: [{ type: Mount_Type.VOLUME, source: 'data-{{.Task.Slot}}', target: '/data' }, ...mounts] },
  });
  await plane.addTask('t', 'n', {
    serviceId: service.id,
    slot: 1,
    spec: service.spec.task,
    status: { state: TaskState.RUNNING },
  });
  const now = () => assess(plane.view, plane.view.get('service', service.id), plane.clock.now());
  const untilOrdered = ({ orders }, count) => plane.clock.until(() => orders.length === count, 2 * HOUR);
  return { plane, service, lead, now, untilOrdered };
}

test('a backup that never ends becomes overdue, and the next leader makes it', async () => {
  const { plane, lead, now, untilOrdered } = await hourly();
  const first = lead();
  await untilOrdered(first, 1);
  expect(first.orders[0]).toMatchObject({ volumes: { names: ['data-1'] }, keep: { last: 3 }, clusterKey: '' });
  expect(first.orders[0].environment).toEqual({ RESTIC_REPOSITORY: '/b', RESTIC_PASSWORD: 'p' });
  expect(now().needsAttention).toBe(false);
  await plane.clock.advance(now().recheckInMs);
  expect(now()).toMatchObject({ needsAttention: true, cause: 'a backup is over an hour late, and there is none yet' });
  expect(first.orders).toHaveLength(1);

  const second = lead();
  await plane.clock.advance(100);
  await second.answer();
  expect(now().needsAttention).toBe(false);
});

test('a failed backup needs attention, and is tried again before the next tick', async () => {
  const { plane, lead, now, untilOrdered } = await hourly();
  const node = lead();
  await untilOrdered(node, 1);
  await node.answer('restic is not installed on this node');
  expect(now()).toMatchObject({ needsAttention: true, cause: expect.stringContaining('n: restic is not installed') });
  await plane.clock.advance(HOUR / 4);
  expect(node.orders).toHaveLength(2);
  await node.answer();
  expect(now().needsAttention).toBe(false);
});

test('a backup by hand thins out nothing in another store, nor after a start on an empty copy', async () => {
  const { plane, lead } = await hourly();
  await plane.createFile('secret', 'archive', 'RESTIC_REPOSITORY=/a\nRESTIC_PASSWORD=p\nSWARM_BACKUP_KEY=root');
  const { byHand } = lead();
  const write = (change) => plane.clock.run(plane.solo.head.transact(change));
  await write((tx) => {
    const [cluster] = tx.all('cluster');
    const annotations = { ...cluster.spec.annotations, labels: { 'starling.backup.keep': '2' } };
    tx.update('cluster', { ...cluster, spec: { ...cluster.spec, annotations } });
  });
  expect((await byHand({ volume: 'data-1' })).keep).toEqual({ last: 3 });
  expect((await byHand({})).keep).toEqual({ last: 2 });
  expect.soft((await byHand({ volume: 'data-1', store: 'archive' })).keep).toEqual({});
  expect.soft((await byHand({ store: 'archive' })).keep).toEqual({});
  const copies = [{ nodeId: 'n', state: VolumeCopy_State.NEWEST, users: [{ start: VolumeUser_Start.ON_EMPTY }] }];
  await write((tx) =>
    saveLocalVolume(tx, plane.term.runtime.random, LocalVolume.fromPartial({ name: 'data-1', copies })),
  );
  expect((await byHand({ volume: 'data-1' })).keep).toEqual({});
});

test('a volume that has kept its data against new driver_opts is still backed up', async () => {
  const volumeOptions = { driverConfig: { options: { device: '/share' } } };
  const mounts = ['kept', 'shared'].map((source) => ({
    type: Mount_Type.VOLUME,
    source,
    target: `/${source}`,
    volumeOptions,
  }));
  const { plane, service, lead, untilOrdered } = await hourly(...mounts);
  const node = lead();
  const reports = [{ taskId: 't', volume: 'kept', names: ['device'] }];
  await plane.clock.run(
    plane.solo.head.transact((tx) =>
      IGNORED_OPTIONS.put(tx, plane.term.runtime.random, service.id, { format: 1, reports }),
    ),
  );
  await untilOrdered(node, 1);
  expect(node.orders[0].volumes.names).toEqual(['data-1', 'kept']);
});

test('records of format 1 are read', () => {
  const stored = JSON.parse(readFileSync(new URL('fixtures/records-1.json', import.meta.url), 'utf8'));
  const read = (codec, name) => codec.decode(Buffer.from(stored[name], 'base64'));
  expect(read(StoredBackupStatus, 'backup')).toMatchObject({
    format: 1,
    since: { seconds: 100 },
    error: 'e',
    held: true,
  });
  expect(read(StoredFormerManager, 'former-manager')).toMatchObject({ format: 1 });
  expect(read(StoredIgnoredOptions, 'ignored-options').reports).toMatchObject([
    { taskId: 't', volume: 'v', names: ['o'] },
  ]);
});
