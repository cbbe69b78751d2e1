// What a process and its descendants use, as Linux tells it.
import { readFile } from 'node:fs/promises';
import type { Reading } from '../../executor.js';

/** The unit of /proc's times is fixed at a hundredth of a second. */
const NANOS_PER_TICK = 1e7;

export async function usageOf(pid: number): Promise<Reading | undefined> {
  const read = (name: string): Promise<string> => readFile(`/proc/${pid}/${name}`, 'latin1').catch(() => '');
  const [stat, status, children] = await Promise.all([read('stat'), read('status'), read(`task/${pid}/children`)]);
  if (stat === '') return undefined;
  // Its own user and system time, and that of the children which it has reaped.
  const times = stat
    .slice(stat.lastIndexOf(')') + 2)
    .split(' ')
    .slice(11, 15);
  let cpuNanos = times.reduce((sum, ticks) => sum + Number(ticks) * NANOS_PER_TICK, 0);
  let memoryBytes = Number(/^VmRSS:\s*(\d+)/m.exec(status)?.[1] ?? 0) * 1024;
  for (const child of await Promise.all((children.match(/\d+/g) ?? []).map(Number).map(usageOf))) {
    cpuNanos += child?.cpuNanos ?? 0;
    memoryBytes += child?.memoryBytes ?? 0;
  }
  return { cpuNanos, memoryBytes };
}
