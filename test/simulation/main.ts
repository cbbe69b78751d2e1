// `npm run simulate [-- --from N --count N]` runs many seeds. `-- --seed N` replays one, with every log line.
import { parseArgs } from 'node:util';
import { simulate } from './simulate.js';

const TRACE_LINES = 25;
const { values } = parseArgs({
  options: {
    from: { type: 'string', default: '1' },
    count: { type: 'string', default: '1000' },
    seed: { type: 'string' },
    'keep-going': { type: 'boolean' },
  },
});

const replay = values.seed !== undefined;
const [from, count] = replay ? [Number(values.seed), 1] : [Number(values.from), Number(values.count)];
const totals = { seeds: 0, failed: 0, entries: 0, acknowledged: 0 };
for (let seed = from; seed < from + count && (totals.failed === 0 || values['keep-going']); seed++) {
  const { failure, trace, entries, acknowledged } = await simulate(seed, { verbose: replay });
  totals.seeds++;
  totals.entries += entries;
  totals.acknowledged += acknowledged;
  if (replay) console.log(trace.join('\n'));
  else if (failure && !values['keep-going']) console.log(trace.slice(-TRACE_LINES).join('\n'));
  if (failure) {
    totals.failed++;
    console.log(`seed ${seed} failed: ${failure.split('\n')[0].slice(0, 400)}`);
  }
}
console.log(
  `${totals.seeds} seeds, ${totals.failed} failed, ${totals.entries} entries, ${totals.acknowledged} acknowledged writes checked`,
);
process.exitCode = totals.failed > 0 ? 1 : 0;
