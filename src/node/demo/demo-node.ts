// One swarmd of the demo. When the demo goes away, however it does, this one removes its tasks and stops.
import { LocalNodeDefinition } from '../../api/starling.js';
import { dialSocket } from '../../rpc/connection.js';
import { systemClock } from '../../runtime/clock.js';
import { sleep } from '../../runtime/waiting.js';
import { swarmd } from '../swarmd.js';

const TIMEOUT_MS = 15_000;

async function leaveAndStop(): Promise<void> {
  const socket = process.argv[process.argv.indexOf('--listen-control-api') + 1] as string;
  const node = dialSocket(socket).client(LocalNodeDefinition);
  const deadline = systemClock.monotonic() + TIMEOUT_MS;
  const started = (): Promise<boolean> =>
    node.getState({}).then(
      (state) => state.started,
      () => false,
    );
  while (!(await started()) && systemClock.monotonic() < deadline) await sleep(systemClock, 50);
  await node.leave({ force: true }, { timeoutMs: TIMEOUT_MS }).catch(() => {});
  process.exit(0);
}

if (process.connected) process.once('disconnect', leaveAndStop);
else void leaveAndStop();
process.exit(await swarmd(process.argv));
