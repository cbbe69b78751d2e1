// `npx tsx bench/idle.ts`, as root after a build: what a cluster costs while nothing happens in it.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { ConfigSpec } from '../src/api/swarmkit.js';
import { Lab } from '../test/lab/support/lab.js';
import { printTable, rounded } from './figures.js';
import { startIdleWorker } from './host-costs.js';
import { familyOf, megabytes } from './processes.js';
import { SYSTEMS } from './systems.js';

const SETTLE_S = 30;
const WATCH_S = 30;
const TICKS_PER_SECOND = 100;

/** With that of the commands which the process ran and waited for. */
function cpuSeconds(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return fields.slice(11, 15).reduce((sum, ticks) => sum + Number(ticks), 0) / TICKS_PER_SECOND;
}

const nameOf = (pid) => readFileSync(`/proc/${pid}/comm`, 'utf8').trim();

/** An object's version is the number of the log entry that wrote it. */
async function writeEntry({ swarmd }, name) {
  const spec = { annotations: { name }, data: Buffer.from(name) };
  return (await swarmd.control.createConfig({ spec: ConfigSpec.create(spec) })).config.meta.version.index;
}

const lab = await Lab.up(4, { engine: 'current' });
try {
  const [leader, follower] = lab.hosts;
  const worker = await startIdleWorker(lab, await SYSTEMS.starling(lab));
  await sleep(SETTLE_S * 1000);

  const [, ...helpers] = familyOf(worker.swarmd.pid);
  const processes = {
    'A worker': worker.swarmd.pid,
    ...Object.fromEntries(helpers.map((pid) => [`Its ${nameOf(pid)}`, pid])),
    'A follower': follower.swarmd.pid,
    'The leader': leader.swarmd.pid,
  };
  const first = await writeEntry(leader, 'before');
  const before = Object.values(processes).map(cpuSeconds);
  await sleep(WATCH_S * 1000);
  printTable(
    ['Process', 'Share of a core', 'Memory', "Of that, not Node's own code"],
    Object.entries(processes).map(([name, pid], i) => [
      name,
      `${rounded((100 * (cpuSeconds(pid) - before[i])) / WATCH_S)}%`,
      `${rounded(megabytes(pid, 'VmRSS'))} MB`,
      `${rounded(megabytes(pid, 'RssAnon'))} MB`,
    ]),
  );
  // The first config's event takes an entry too.
  console.log(`\n${(await writeEntry(leader, 'after')) - first - 2} entries were written in ${WATCH_S} s.`);
} finally {
  await lab.down();
}
