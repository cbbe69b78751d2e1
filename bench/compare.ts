// `npm run bench [-- --runs N --systems floor,stock,nomad,starling,no-trunk MEASUREMENT…]`: each in turn. Needs root.
import { cpus, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { Lab } from '../test/lab/support/lab.js';
import { CONTAINER_FIGURES, CONTAINER_FLOORS, CONTAINER_MEASUREMENTS, NOMAD_MEASUREMENTS } from './containers.js';
import { median, printTable, rounded, summary } from './figures.js';
import { FLOORS, syncMs } from './floor.js';
import { HOST_FIGURES, HOST_FLOORS, HOST_MEASUREMENTS } from './host-costs.js';
import { FIGURES, MEASUREMENTS } from './rows.js';
import { SYSTEMS } from './systems.js';

const ALL_MEASUREMENTS = { ...CONTAINER_MEASUREMENTS, ...MEASUREMENTS, ...HOST_MEASUREMENTS };
const ALL_FIGURES = { ...CONTAINER_FIGURES, ...FIGURES, ...HOST_FIGURES };
const HEADINGS = { floor: 'Floor', stock: 'Stock', nomad: 'Nomad', starling: 'Starling', 'no-trunk': 'Without trunks' };

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    runs: { type: 'string', default: '3' },
    systems: { type: 'string', default: 'floor,stock,starling' },
    engine: { type: 'string', default: 'current' },
  },
});
const known = Object.keys(ALL_MEASUREMENTS);
// The huge cluster takes many minutes, so it runs only when named.
const names = positionals.length > 0 ? positionals : known.filter((name) => name !== 'huge');
const systems = values.systems.split(',');
const unknown = [...names.filter((name) => !known.includes(name)), ...systems.filter((name) => !(name in HEADINGS))];
if (unknown.length > 0)
  throw new Error(`unknown: ${unknown}. Measurements: ${known}. Systems: ${Object.keys(HEADINGS)}`);

let docker;

async function inLab(work) {
  const lab = await Lab.up(4, { engine: values.engine });
  try {
    docker ??= await lab.hosts[0].docker('version', '--format', '{{.Server.Version}}');
    return await work(lab);
  } finally {
    await lab.down();
  }
}

function measure(name, system) {
  if (system === 'nomad') return name in NOMAD_MEASUREMENTS ? inLab(NOMAD_MEASUREMENTS[name]) : {};
  if (system !== 'floor') return inLab(async (lab) => ALL_MEASUREMENTS[name](lab, await SYSTEMS[system](lab)));
  return name in CONTAINER_FLOORS ? inLab(CONTAINER_FLOORS[name]) : ({ ...FLOORS, ...HOST_FLOORS }[name]?.() ?? {});
}

const samples = [];
for (const name of names) {
  for (let run = 0; run < Number(values.runs); run++) {
    for (const system of systems) {
      try {
        const figures = await measure(name, system);
        console.error(system, JSON.stringify(figures));
        samples.push({ system, figures });
      } catch (error) {
        console.error(system, `failed in ${name}: ${error.message}`);
        process.exitCode = 1;
      }
    }
  }
}

const rows = Object.entries(ALL_FIGURES).flatMap(([key, { work, unit, moreIsBetter }]) => {
  const of = (name) => samples.flatMap(({ system, figures }) => (system === name ? (figures[key] ?? []) : []));
  if (systems.every((name) => of(name).length === 0)) return [];
  const ratio = (median(of('stock')) / median(of('starling'))) ** (moreIsBetter ? -1 : 1);
  return [
    [work, ...systems.map((name) => summary(of(name), unit)), Number.isFinite(ratio) ? `${rounded(ratio)}×` : ''],
  ];
});
const machine = `${cpus().length} cores, ${Math.round(totalmem() / 2 ** 30)} GiB, ${rounded(syncMs())} ms for a sync of the disk`;
console.log(`${machine}, Node ${process.version}${docker ? `, Docker ${docker}` : ''}, ${values.runs} runs\n`);
printTable(['Work', ...systems.map((name) => HEADINGS[name]), 'Starling is better than stock by'], rows);
