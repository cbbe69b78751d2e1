// `npx tsx bench/start.ts [CHECKOUT]`, after a build: what a worker and a name server cost to start and to keep idle.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { V8_FLAGS } from '../src/agent/network/dns/connection.js';
import { printTable, rounded } from './figures.js';
import { cpuMs, megabytes, withCluster } from './processes.js';

const SETTLE_MS = 15_000;
const [checkout = '.'] = process.argv.slice(2);

await withCluster(checkout, { managers: 1, workers: 1 }, async ({ dir, nodes: [manager, worker] }) => {
  await worker.stop();
  await worker.start();
  const startMs = [cpuMs(worker.pid)];
  const program = resolve(checkout, 'dist/src/agent/network/dns/main.js');
  const names = spawn(process.execPath, [...V8_FLAGS, program, join(dir, 'dns.sock')], { env: {} });
  try {
    await once(names.stdout, 'data', { signal: AbortSignal.timeout(10_000) });
    startMs.push(cpuMs(names.pid));
    await sleep(SETTLE_MS);
    printTable(
      ['Process', 'CPU time to start', 'Resident memory', 'Of that, its own'],
      Object.entries({ 'A worker': worker, 'The name server': names, 'A manager': manager }).map(
        ([name, { pid }], i) => [
          name,
          startMs[i] ? `${rounded(startMs[i])} ms` : '',
          `${rounded(megabytes(pid, 'VmRSS'))} MB`,
          `${rounded(megabytes(pid, 'RssAnon'))} MB`,
        ],
      ),
    );
  } finally {
    names.kill();
  }
});
