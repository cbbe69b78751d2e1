// A small write to every address at each tick, never waiting for the last one, while someone else breaks the cluster.
import { describe, now, percentiles, range, round, sleep, tally } from '../lib/util.js';

export const defaults = { seconds: 40, interval: 50 };
const WRITE_TIMEOUT_MS = 5000;

export async function run(cluster, { seconds, interval }, result) {
  const acks = [];
  const writes = [];
  const latencies = [];
  console.error('probe: writing');
  const start = now();
  for (const tick of range(Math.ceil((seconds * 1000) / interval))) {
    cluster.signal.throwIfAborted();
    const sent = now();
    writes.push(
      ...cluster.managers.map((manager, i) =>
        manager.call('Control/CreateConfig', { spec: cluster.configSpec(`${tick}-${i}`) }, WRITE_TIMEOUT_MS).then(
          ({ config }) => {
            acks.push({ id: config.id, time: now(), addr: manager.addr });
            latencies.push(now() - sent);
          },
          (error) => tally(cluster.errors, error),
        ),
      ),
    );
    await sleep(Math.max(0, start + (tick + 1) * interval - now()));
  }
  const end = now();
  await Promise.all(writes);

  // The start and the end count as marks, so that an outage which never ends is still a gap.
  const marks = [start, ...acks.map(({ time }) => time), end];
  const gaps = marks.slice(1).map((time, i) => time - marks[i]);
  const longest = gaps.reduce((best, gap, i) => (gap > gaps[best] ? i : best), 0);
  Object.assign(result, {
    sent: writes.length,
    acked: acks.length,
    ackedBy: Object.fromEntries(
      cluster.managers.map(({ addr }) => [addr, acks.filter((ack) => ack.addr === addr).length]),
    ),
    ms: percentiles(latencies),
    longestGapMs: round(gaps[longest]),
    gapStartMs: round(marks[longest] - start),
    writableAtEnd: acks.length > 0 && gaps.at(-1) < 1000 + interval,
  });

  await sleep(1000); // followers may apply a write a moment after it is acknowledged
  result.missing = Object.fromEntries(
    await Promise.all(
      cluster.managers.map(async (manager) => [
        manager.addr,
        await manager.call('Control/ListConfigs', cluster.own, 5000).then(({ configs }) => {
          const present = new Set(configs.map(({ id }) => id));
          return acks.filter(({ id }) => !present.has(id)).length;
        }, describe),
      ]),
    ),
  );
  const answers = Object.values(result.missing).filter(Number.isInteger);
  result.allPresent = answers.length > 0 && answers.every((missing) => missing === 0);
  if (!result.allPresent) throw new Error('acknowledged writes are missing, or no manager answered');
  if (!result.writableAtEnd) throw new Error('the cluster took no writes at the end');
}
