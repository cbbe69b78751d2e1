// `npm run bench [-- --runs N --systems stock,starling MEASUREMENT…]`: stock Swarm and Starling in turn. Needs root.
import { cpus, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { Lab } from '../test/lab/support/lab.js';
import { median, printTable, rounded, summary } from './figures.js';
import { measureFloor } from './floor.js';
import { FIGURES, MEASUREMENTS } from './rows.js';
import { SYSTEMS } from './systems.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { runs: { type: 'string', default: '3' }, systems: { type: 'string', default: 'stock,starling' } },
});
const known = [...Object.keys(MEASUREMENTS), 'floor'];
// The huge cluster takes many minutes, so it runs only when named.
const names = positionals.length > 0 ? positionals : known.filter((name) => name !== 'huge');
const systems = values.systems.split(',');
const unknown = [...names.filter((name) => !known.includes(name)), ...systems.filter((name) => !(name in SYSTEMS))];
if (unknown.length > 0)
  throw new Error(`unknown: ${unknown}. Measurements: ${known}. Systems: ${Object.keys(SYSTEMS)}`);

const samples = [];
for (const name of names.filter((each) => each !== 'floor')) {
  for (let run = 0; run < Number(values.runs); run++) {
    for (const system of systems) {
      const lab = await Lab.up(4);
      try {
        const figures = await MEASUREMENTS[name](lab, await SYSTEMS[system](lab));
        console.error(system, JSON.stringify(figures));
        samples.push({ system, figures });
      } catch (error) {
        console.error(system, `failed: ${error.message}`);
        process.exitCode = 1;
      } finally {
        await lab.down();
      }
    }
  }
}

const rows = Object.entries(FIGURES).flatMap(([key, { work, unit, target, atMost, moreIsBetter }]) => {
  const [stock, ours] = ['stock', 'starling'].map((name) =>
    samples.flatMap(({ system, figures }) => (system === name ? (figures[key] ?? []) : [])),
  );
  if (stock.length + ours.length === 0) return [];
  const ratio = (median(stock) / median(ours)) ** (moreIsBetter ? -1 : 1);
  const better = Number.isFinite(ratio) ? `${rounded(ratio)}×` : '';
  const goal = (text, met) => (met ? text : `${text}, missed`);
  const verdict =
    atMost !== undefined && ours.length > 0
      ? [better, goal(`${atMost} ${unit}`.trim(), median(ours) <= atMost)]
      : [better, target && better ? goal(`${target}×`, ratio >= target) : ''];
  return [[work, summary(stock, unit), summary(ours, unit), ...verdict]];
});
console.log(
  `${cpus().length} cores, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}, ${values.runs} runs\n`,
);
printTable(['Work', 'Stock', 'Starling', 'Better by', 'Target'], rows);
if (names.includes('floor')) {
  const { oneCaller, manyCallers, syncMs } = await measureFloor();
  console.log(
    `\nA server that does nothing answers ${rounded(oneCaller)} calls a second from one caller, and ${rounded(manyCallers)} from 64.`,
  );
  console.log(`One sync of the disk takes ${rounded(syncMs)} ms.`);
}
