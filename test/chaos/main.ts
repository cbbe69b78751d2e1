// `npm run chaos`: prints what each fault costs, as a table in Markdown, and fails if a goal is missed.
import { parseArgs } from 'node:util';
import { seededRandom } from '../support/runtime.js';
import { FAULTS } from './faults.js';
import { measure, meetsGoal, schedule } from './measure.js';
import { Site } from './site.js';

const { values } = parseArgs({
  options: {
    seed: { type: 'string', default: '1' },
    faults: { type: 'string', default: Object.keys(FAULTS).join() },
    pairs: { type: 'string', default: '4' },
    'pairs-only': { type: 'boolean' },
    systems: { type: 'string', default: 'starling,stock' },
  },
});
const [names, systems] = [values.faults.split(','), values.systems.split(',')];
const unknown = names.find((name) => !Object.hasOwn(FAULTS, name));
if (unknown) throw new Error(`there is no fault ${unknown}: choose from ${Object.keys(FAULTS).join(', ')}`);
if (!systems.every((name) => ['starling', 'stock'].includes(name)))
  throw new Error('the systems are starling and stock');
const steps = schedule(seededRandom(Number(values.seed)), names, Number(values.pairs)).filter(
  (step) => step.length > 1 || !values['pairs-only'],
);

async function run(system) {
  const results = new Map();
  if (!systems.includes(system)) return results;
  const stock = system === 'stock';
  const site = await Site.up({ stock });
  try {
    for (const step of steps.filter((step) => !stock || !step.some((name) => FAULTS[name].oursOnly))) {
      results.set(step, await measure(site, step));
      console.error(system, JSON.stringify(results.get(step)));
    }
  } finally {
    await site.down();
  }
  return results;
}

function cell(result, path) {
  const { lost, sent, gapMs } = result?.paths[path] ?? {};
  if (sent === undefined) return '';
  const figure = `${lost} of ${sent}${lost ? `, ${(gapMs / 1000).toFixed(1)} s` : ''}`;
  return path === 'db' && result.restartedDatabase ? `${figure}, restarted` : figure;
}

const [ours, stock] = [await run('starling'), await run('stock')];
console.log('| Event | Goal | By name | Virtual IP | Mesh | Database | Stock, by name | Stock, database |');
console.log('|---|---|---|---|---|---|---|---|');
for (const step of steps) {
  const result = ours.get(step);
  const { goalMs = 0 } = result ?? stock.get(step) ?? {};
  const missed = result && !meetsGoal(result);
  if (missed) process.exitCode = 1;
  const goal = `${goalMs ? `${goalMs / 1000} s` : 'None lost'}${missed ? ' (missed)' : ''}`;
  const cells = [
    ...['name', 'vip', 'mesh', 'db'].map((path) => cell(result, path)),
    ...['name', 'db'].map((path) => cell(stock.get(step), path)),
  ];
  console.log(`| ${[step.map((name) => FAULTS[name].title).join(' + '), goal, ...cells].join(' | ')} |`);
}
