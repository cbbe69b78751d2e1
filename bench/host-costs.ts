// What Starling costs on one host: a command's time, and an idle worker's memory. h1 to h3 are managers, and h4 is free.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { SWARMCTL } from '../test/support/commands.js';
import { eventually } from '../test/support/wait.js';
import { megabytesIn } from './figures.js';
import { familyOf, megabytes, timeCommands } from './processes.js';
import { isStarling } from './systems.js';

const SETTLE_MS = 30_000;
const NOTHING = [process.execPath, '-e', '0'];

/** Joins h4, and runs 20 containers on an overlay, with a published port, over the four hosts. */
export async function startIdleWorker(lab, { tokens, docker }) {
  const [founder, , , worker] = lab.hosts;
  const address = `${founder.ip}:2377`;
  if (isStarling(lab)) await worker.swarmd.start('--join-addr', address, '--join-token', tokens.worker);
  else await worker.docker('swarm', 'join', '--token', tokens.worker, address);
  await eventually(async () => (await docker('node', 'ls')).match(/Ready/g).length === 4);
  await docker('network', 'create', '--driver', 'overlay', 'net');
  await docker(
    ...'service create -d --no-resolve-image --replicas 20 --network net -p 8080:80 busybox sleep 3600'.split(' '),
  );
  await eventually(async () => (await docker('service', 'ls')).includes('20/20'), 120_000);
  return worker;
}

export const HOST_MEASUREMENTS = {
  async command(lab, { docker }) {
    const [manager] = lab.hosts;
    await docker(...'service create -d --no-resolve-image --name web busybox sleep 3600'.split(' '));
    await eventually(async () => (await docker('service', 'ls')).includes('1/1'));
    const program = isStarling(lab)
      ? [process.execPath, SWARMCTL, '--socket', manager.swarmd.socket]
      : ['docker', '--host', `unix://${manager.engineSocket}`];
    const [{ clock, cpu }] = timeCommands([[...program, 'service', 'ls']]);
    return { command: clock, commandCpu: cpu };
  },
  async idle(lab, system) {
    const engineMegabytes = async () =>
      megabytesIn(await lab.hosts[3].exec('sh', '-c', 'cat "/proc/$(cat /run/docker.pid)/status"'), 'VmRSS');
    const before = await engineMegabytes();
    const { swarmd } = await startIdleWorker(lab, system);
    await sleep(SETTLE_MS);
    if (!isStarling(lab)) return { idleMemory: (await engineMegabytes()) - before };
    return { idleMemory: familyOf(swarmd.pid).reduce((sum, pid) => sum + megabytes(pid, 'VmRSS'), 0) };
  },
};

export const HOST_FIGURES = {
  command: { work: '`swarmctl service ls`, or `docker service ls`', unit: 'ms' },
  commandCpu: { work: 'Its CPU time', unit: 'ms' },
  idleMemory: { work: 'An idle worker with overlays: our processes, or the growth of `dockerd`', unit: 'MB' },
};

export const HOST_FLOORS = {
  async command() {
    const [{ clock, cpu }] = timeCommands([NOTHING]);
    return { command: clock, commandCpu: cpu };
  },
  async idle() {
    const empty = spawn(process.execPath, ['-e', "fs.writeSync(1, '.'); setInterval(() => {}, 1000)"], { env: {} });
    try {
      await once(empty.stdout, 'data', { signal: AbortSignal.timeout(10_000) });
      return { idleMemory: megabytes(empty.pid, 'VmRSS') };
    } finally {
      empty.kill();
    }
  },
};
