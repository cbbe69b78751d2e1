// `npx tsx bench/command-line.ts [CHECKOUT]`, after a build: swarmctl against the start of Node itself, in turn.
import { resolve } from 'node:path';
import { printTable, rounded } from './figures.js';
import { timeCommands, withCluster } from './processes.js';

const [checkout = '.'] = process.argv.slice(2);
const LINES = ['service ls', 'service ps web', 'node ls', 'stack ls', 'service inspect web', 'service logs web'];

await withCluster(checkout, { managers: 1 }, async ({ nodes: [manager] }) => {
  const label = 'com.docker.stack.namespace=shop';
  await manager.ctl('service', 'create', '--name', 'web', '--label', label, 'none', 'sleep', '600');
  const swarmctl = [process.execPath, resolve(checkout, 'dist/cmd/swarmctl.js'), '--socket', manager.socket];
  const times = timeCommands([
    [process.execPath, '-e', '0'],
    ...LINES.map((line) => [...swarmctl, ...line.split(' ')]),
  ]);
  const cell = (i, kind) => `${rounded(times[i][kind])} ms, ${rounded(times[i][kind] / times[0][kind])}×`;
  printTable(
    ['Command', 'By the clock', 'CPU time'],
    ['node -e 0', ...LINES].map((name, i) => [name, cell(i, 'clock'), cell(i, 'cpu')]),
  );
});
