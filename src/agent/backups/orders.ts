// Carries out the leader's backup orders. They end with the session, after which the leader orders them again.
import type { Channel } from '../../api/calls.js';
import { messageOf, unavailable } from '../../api/errors.js';
import { type BackupOrder, BackupRelayDefinition, BackupReport, SecurityDefinition } from '../../api/starling.js';
import type { Engine } from '../../engine/client.js';
import type { Runtime } from '../../runtime/runtime.js';
import { childController } from '../../runtime/signals.js';
import { CALL_TIMEOUT_MS, type SessionWork } from '../session/session.js';
import { Restic } from './restic.js';
import { backUpVolumes, restoreVolume } from './volumes.js';

const MAX_ORDER_HOURS = 12;

interface Worker {
  readonly runtime: Runtime;
  readonly engine: Engine | undefined;
  readonly channel: Channel;
  readonly signal: AbortSignal;
}

async function carryOut(
  { runtime, engine, channel, signal }: Worker,
  order: BackupOrder,
): Promise<Partial<BackupReport>> {
  const { volumes, restore, clusterKey: key } = order;
  const restic = new Restic(order, signal);
  if (key) {
    await restic.openForWriting();
    // restic would take a stream that breaks off for a whole file.
    const file: Buffer[] = [];
    for await (const { data } of channel.client(SecurityDefinition).backup({ key }, { signal })) file.push(data);
    const backup = await restic.saveCluster(file);
    await restic.forget('');
    return { backups: [backup] };
  }
  if (!volumes && !restore) return { backups: await restic.list(order.listVolume) };
  if (!engine) throw new Error('this node runs no containers, so it has no volumes');
  const host = { runtime, engine, signal };
  if (volumes) return { backups: await backUpVolumes(host, restic, volumes) };
  return { keptAs: await restoreVolume(host, restic, restore?.volume ?? '', restore?.backup?.id ?? '') };
}

export function answerBackupOrders(runtime: Runtime, engine?: Engine): SessionWork {
  return async ({ channel, signal }) => {
    const relay = channel.client(BackupRelayDefinition);
    const stream = childController(signal);

    async function answer(order: BackupOrder): Promise<void> {
      const life = childController(stream.signal);
      const limit = runtime.clock.after(MAX_ORDER_HOURS * 3_600_000, () =>
        life.abort(new Error(`it took over ${MAX_ORDER_HOURS} hours`)),
      );
      const result = await carryOut({ runtime, engine, channel, signal: life.signal }, order).catch(
        (error: unknown) => ({
          error: messageOf(life.signal.reason ?? error),
        }),
      );
      limit.cancel();
      life.abort();
      const report = BackupReport.create({ ...result, id: order.id });
      // The end of the stream tells the leader that no report will come.
      await relay
        .reportBackup(report, { signal, timeoutMs: 6 * CALL_TIMEOUT_MS })
        .catch(() => stream.abort(unavailable('a report was lost')));
    }

    try {
      for await (const order of relay.listenBackupOrders({}, { signal: stream.signal })) void answer(order);
    } finally {
      stream.abort();
    }
    throw unavailable('the manager ended the stream of backup orders');
  };
}
