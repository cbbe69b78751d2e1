// A node whose tasks are timers: each completes after as many milliseconds as its first argument says.
// node timer-executor.js STATE_DIR HOST:PORT
import { setTimeout as sleep } from 'node:timers/promises';
import { NodeDescription } from 'starling';
import { inertController, runNode } from 'starling/embed';

const [stateDir, address] = process.argv.slice(2);

await runNode({ 'state-dir': stateDir, 'listen-remote-api': address, label: ['kind=timer'] }, () => ({
  describe: async () => NodeDescription.create({ hostname: 'timers' }),
  onChange() {},
  leftovers: async () => [],
  close: async () => {},
  controller: ({ task }) =>
    inertController({ wait: (signal) => sleep(Number(task().spec.container.args[0]), undefined, { signal }) }),
}));
process.exit();
