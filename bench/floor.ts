// What no manager on this machine can beat: the same load against bare-manager.ts, and one sync of the disk.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, fdatasyncSync, mkdtempSync, openSync, readFileSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { median } from './figures.js';
import { MEASUREMENTS } from './rows.js';

export function syncMs() {
  const folder = mkdtempSync(join(tmpdir(), 'starling-'));
  const file = openSync(join(folder, 'log'), 'a');
  const times = Array.from({ length: 200 }, () => {
    const start = performance.now();
    writeSync(file, Buffer.alloc(300));
    fdatasyncSync(file);
    return performance.now() - start;
  });
  closeSync(file);
  rmSync(folder, { recursive: true });
  return median(times);
}

async function onBareManager(measure) {
  const server = fork(new URL('bare-manager.ts', import.meta.url));
  try {
    const [address] = await once(server, 'message', { signal: AbortSignal.timeout(60_000) });
    return await measure(undefined, {
      generator: (command) => [...command, '--bare', '--addr', address],
      leaderStatus: () => readFileSync(`/proc/${server.pid}/status`, 'utf8'),
    });
  } finally {
    server.kill();
  }
}

/** They need no lab. */
export const FLOORS = Object.fromEntries(
  ['latency', 'writes', 'update', 'scale', 'busy'].map((name) => [name, () => onBareManager(MEASUREMENTS[name])]),
);
