// A health check for a process, by Docker's rules.
import { spawn } from 'node:child_process';
import type { HealthConfig } from '../../../api/swarmkit.js';
import { toMillis } from '../../../api/time.js';
import type { Clock } from '../../../runtime/clock.js';
import { onAbort } from '../../../runtime/signals.js';
import { sleep } from '../../../runtime/waiting.js';
import { type Command, signalGroup } from './processes.js';

const DEFAULT_MS = 30_000;
const DEFAULT_START_INTERVAL_MS = 5000;
const DEFAULT_RETRIES = 3;

export function healthCommand(config: HealthConfig | undefined): string[] | undefined {
  const [kind, ...words] = config?.test ?? [];
  if (kind === 'CMD') return words;
  return kind === 'CMD-SHELL' ? ['/bin/sh', '-c', ...words] : undefined;
}

/** Resolves at the first success while `starting`, and when the signal aborts. Rejects once the task is unhealthy. */
export async function watchHealth(
  clock: Clock,
  config: HealthConfig,
  command: Command,
  starting: boolean,
  signal: AbortSignal,
): Promise<void> {
  const graceEnds = clock.monotonic() + (starting ? toMillis(config.startPeriod) : 0);
  const inGrace = (): boolean => clock.monotonic() < graceEnds;
  for (let failures = 0; failures < (config.retries || DEFAULT_RETRIES); ) {
    const startInterval = toMillis(config.startInterval) || DEFAULT_START_INTERVAL_MS;
    const interval = toMillis(config.interval) || DEFAULT_MS;
    await sleep(clock, inGrace() ? Math.min(startInterval, interval) : interval, signal);
    const passed = !signal.aborted && (await probe(clock, command, toMillis(config.timeout) || DEFAULT_MS, signal));
    if (signal.aborted || (passed && starting)) return;
    failures = passed || inGrace() ? 0 : failures + 1;
  }
  throw new Error('unhealthy process: its health check keeps failing');
}

function probe(clock: Clock, command: Command, timeoutMs: number, signal: AbortSignal): Promise<boolean> {
  return new Promise((resolve) => {
    const [program = '', ...args] = command.argv;
    const child = spawn(program, args, { ...command, detached: true, stdio: 'ignore' });
    const kill = (): void => void (child.pid && signalGroup(child.pid, 'SIGKILL'));
    const timer = clock.after(timeoutMs, kill);
    const withdraw = onAbort(signal, kill);
    const finish = (code: unknown): void => {
      timer.cancel();
      withdraw();
      resolve(code === 0);
    };
    child.on('error', finish).on('exit', finish);
  });
}
