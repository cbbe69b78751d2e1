// Tells the leader how busy this host is, each time that it asks.
import { cpus, freemem, totalmem } from 'node:os';
import { unavailable } from '../../api/errors.js';
import { HostMetersDefinition } from '../../api/starling.js';
import type { Clock } from '../../runtime/clock.js';
import { sleep } from '../../runtime/waiting.js';
import { CALL_TIMEOUT_MS, type Session } from './session.js';

const SAMPLE_MS = 400;

function cpuTimes(): { idle: number; total: number } {
  let [idle, total] = [0, 0];
  for (const { times } of cpus()) {
    idle += times.idle;
    total += times.idle + times.user + times.nice + times.sys + times.irq;
  }
  return { idle, total };
}

export async function reportHostUsage(clock: Clock, { channel, signal }: Session): Promise<void> {
  const client = channel.client(HostMetersDefinition);
  for await (const _ of client.listenMeterRequests({}, { signal })) {
    const before = cpuTimes();
    await sleep(clock, SAMPLE_MS, signal);
    const { idle, total } = cpuTimes();
    const usage = {
      nodeId: '',
      cpu: 1 - (idle - before.idle) / (total - before.total),
      memory: 1 - freemem() / totalmem(),
    };
    // A lost report is made up for by the next.
    await client.reportHostUsage(usage, { signal, timeoutMs: CALL_TIMEOUT_MS }).catch(() => {});
  }
  throw unavailable('the manager ended the stream of meter requests');
}
