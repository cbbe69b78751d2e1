// The leader, two agents and the real restic, on folders that stand for the Engines' volumes.
import { spawnSync } from 'node:child_process';
import { chmodSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { recordingLogger } from '../../../test/support/runtime.js';
import { soloStore, soloTerm } from '../../../test/support/store.js';
import { volumeEngine } from '../../../test/support/volume-engine.js';
import { answerBackupOrders } from '../../agent/backups/orders.js';
import { BackupsDefinition, CreateBackupRequest, RestoreVolumeRequest } from '../../api/starling.js';
import { Mount_Type, Node, NodeStatus_State, Secret, Task, TaskState } from '../../api/swarmkit.js';
import { localVolume, newestCopies } from '../../model/local-volumes.js';
import { localChannel } from '../../rpc/local.js';
import { systemRuntime } from '../../runtime/runtime.js';
import { startBackups } from './backups.js';

const resticIsMissing = !process.env.CI && spawnSync('restic', ['version']).error !== undefined;

test.skipIf(resticIsMissing)(
  'a restore goes to another node, never over data in use, and keeps what it replaces',
  async () => {
    const dir = mkdtempSync(join(tmpdir(), 'starling-backups-'));
    const runtime = systemRuntime(recordingLogger());
    const [solo, life] = [soloStore(runtime), new AbortController()];
    onTestFinished(() => {
      life.abort();
      solo.depose();
      rmSync(dir, { recursive: true });
    });
    mkdirSync(join(dir, 'store'));
    const container = { mounts: [{ type: Mount_Type.VOLUME, source: 'v' }] };
    await solo.head.transact((tx) => {
      for (const id of ['a', 'b'])
        tx.create('node', Node.fromPartial({ id, status: { state: NodeStatus_State.READY } }));
      const data = Buffer.from(`RESTIC_REPOSITORY=${dir}/store\nRESTIC_PASSWORD=hunter2`);
      tx.create('secret', Secret.fromPartial({ id: 's', spec: { annotations: { name: 'starling-backup' }, data } }));
      tx.create(
        'task',
        Task.fromPartial({
          id: 't',
          serviceId: 'db',
          nodeId: 'a',
          spec: { container },
          status: { state: TaskState.RUNNING },
        }),
      );
    });
    const bindings = startBackups(soloTerm(runtime, solo));
    const channelOf = (nodeId) =>
      localChannel(runtime.clock, bindings, {
        identity: { nodeId, role: 'swarm-manager', clusterId: 'cluster' },
        address: '',
      });
    const [, b] = await Promise.all(
      ['a', 'b'].map(async (id) => {
        const engine = volumeEngine(join(dir, id));
        const { Mountpoint } = await engine.json('POST', '/volumes/create', { body: { Name: 'v' } });
        writeFileSync(join(Mountpoint, `from-${id}`), id);
        answerBackupOrders(runtime, engine)({ channel: channelOf(id), signal: life.signal }).catch(() => {});
        return engine;
      }),
    );
    chmodSync(join(dir, 'a/v/_data'), 0o750);
    const client = channelOf('a').client(BackupsDefinition);
    const restore = (fields) =>
      client.restoreVolume(RestoreVolumeRequest.create({ volume: 'v', nodeId: 'b', ...fields }));

    const { backups } = await client.createBackup(CreateBackupRequest.create({ volume: 'v' }));
    expect(backups).toMatchObject([{ volume: 'v', hostname: 'a' }]);
    await expect(restore()).rejects.toThrow('the volume v is in use by db');
    await solo.head.transact((tx) => tx.remove('task', 't'));
    await expect(restore({ fromVolume: 'other' })).rejects.toThrow('the volume other has no backup');
    b.holders.push([], [{ Names: ['/latecomer'] }]);
    await expect(restore()).rejects.toThrow('in use by the container latecomer');
    expect([readdirSync(join(dir, 'b')), readdirSync(join(dir, 'b/v/_data'))]).toEqual([['v'], ['from-b']]);

    const { keptAs } = await restore({ backupId: backups[0].id });
    expect(readdirSync(join(dir, 'b/v/_data'))).toEqual(['from-a']);
    expect(statSync(join(dir, 'b/v/_data')).mode & 0o777).toBe(0o750);
    expect(readFileSync(join(dir, 'b', keptAs, '_data/from-b'), 'utf8')).toBe('b');
    expect(newestCopies(localVolume(solo.store.committed, 'v'))).toMatchObject([{ nodeId: 'b' }]);
  },
  120_000,
);
