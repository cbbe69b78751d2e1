// The three passes of a move over loopback, without an Engine, beside plain rsync to its own daemon. It needs root.
// Usage: npx tsx bench/volume-copy.ts [ROUNDS]
import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { VolumePass_Kind as Kind } from '../src/api/starling.js';
import { run } from '../test/support/commands.js';
import { transferringNodes } from '../test/support/transfers.js';
import { eventually } from '../test/support/wait.js';
import { CHANGE, daemonConfig, FILL, medians, seconds } from './volume-data.js';

const [rounds = 3] = process.argv.slice(2).map(Number);
const root = mkdtempSync(join(tmpdir(), 'volume-copy-'));
const [from, to] = [join(root, 'from'), join(root, 'to')];
const sh = (text: string): Promise<string> => run(['sh', '-ec', `cd ${root}; ${text}`], { timeout: 600_000 });
const life = new AbortController();

writeFileSync(join(root, 'rsyncd.conf'), daemonConfig(to));
const port = 20_000 + (process.pid % 10_000);
const listening = ['--address=127.0.0.1', `--port=${port}`, `--config=${root}/rsyncd.conf`];
const daemon = spawn('rsync', ['--daemon', '--no-detach', ...listening], { stdio: 'ignore' });
try {
  const { copy } = await transferringNodes(2, life.signal);
  await sh(`mkdir from; cd from; ${FILL}`);
  await eventually(() => sh(`rsync rsync://127.0.0.1:${port}/`));
  const figures = [];
  for (let round = 0; round < rounds; round++) {
    await sh('rm -rf to; mkdir to');
    const plainRsync = await seconds(() => sh(`rsync -aHAXS from/ rsync://127.0.0.1:${port}/plain; sync -f to`));
    await sh('rm -rf to; mkdir to');
    const firstCopy = await seconds(() => copy(from, to, Kind.LIVE));
    await sh(`cd from; ${CHANGE}`);
    const rest = await seconds(() => copy(from, to, Kind.FINAL));
    const verify = await seconds(() => copy(from, to, Kind.VERIFY));
    figures.push({ plainRsync, firstCopy, firstCopyOverPlain: firstCopy / plainRsync, rest, verify });
  }
  console.log(JSON.stringify({ rounds, ...medians(figures) }));
} finally {
  life.abort();
  daemon.kill();
  rmSync(root, { recursive: true });
}
