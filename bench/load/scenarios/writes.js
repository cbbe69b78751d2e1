// CreateConfig as fast as it is acknowledged, by one caller and then by many, for --count writes or --seconds each.
import { now, percentiles, range, round, tally } from '../lib/util.js';

export const defaults = { callers: 64, count: 5000, seconds: 10 };

async function measure(cluster, manager, callers, { count, seconds }) {
  const samples = [];
  const start = now();
  let sent = 0;
  await Promise.all(
    range(callers).map(async () => {
      while (sent < count && now() - start < seconds * 1000) {
        cluster.signal.throwIfAborted();
        const before = now();
        await manager.call('Control/CreateConfig', { spec: cluster.configSpec(`${callers}-${sent++}`) }).then(
          () => samples.push(now() - before),
          (error) => tally(cluster.errors, error),
        );
      }
    }),
  );
  const perSecond = round(samples.length / ((now() - start) / 1000));
  return { callers, acked: samples.length, failed: sent - samples.length, perSecond, ms: percentiles(samples) };
}

export const run = (cluster, options, result) => measureRounds(cluster, cluster.leader, options, result);

export async function measureRounds(cluster, manager, options, result) {
  result.rounds = [];
  for (const callers of new Set([1, options.callers]))
    result.rounds.push(await measure(cluster, manager, callers, options));
  if (result.rounds.some(({ failed }) => failed > 0)) throw new Error('some writes failed');
}
