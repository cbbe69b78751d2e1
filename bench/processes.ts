// What the kernel has counted for a process. A busy machine moves these figures far less than it moves a clock.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { LoopbackCluster } from '../test/support/cluster.js';
import { formCluster } from '../test/support/daemon.js';
import { median, megabytesIn } from './figures.js';

export const megabytes = (pid, field) => megabytesIn(readFileSync(`/proc/${pid}/status`, 'utf8'), field);

const threadCpuMs = (pid, thread) =>
  Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8'), 10) / 1e6;

export const mainCpuMs = (pid) => threadCpuMs(pid, pid);

export const cpuMs = (pid) => readdirSync(`/proc/${pid}/task`).reduce((sum, id) => sum + threadCpuMs(pid, id), 0);

/** A process and all that descend from it. */
export function familyOf(pid) {
  const children = readdirSync(`/proc/${pid}/task`).flatMap(
    (thread) => readFileSync(`/proc/${pid}/task/${thread}/children`, 'utf8').match(/\d+/g) ?? [],
  );
  return [Number(pid), ...children.flatMap(familyOf)];
}

const ROUNDS = 31;

/** The environment is bare, since NODE_EXTRA_CA_CERTS alone can triple the time of Node's start. */
function timeOnce(command) {
  const script = 'TIMEFORMAT="%3R %3U %3S"; { time "$@" >/dev/null; } 2>&1';
  const output = execFileSync('bash', ['--norc', '-c', script, '-', ...command], { env: { PATH: process.env.PATH } });
  const [real, user, system] = String(output).trim().split('\n').at(-1).split(' ').map(Number);
  return { clock: real * 1000, cpu: (user + system) * 1000 };
}

/** Runs the commands in turn, many times. Gives each one's median milliseconds, by the clock and of CPU time. */
export function timeCommands(commands) {
  const rounds = Array.from({ length: ROUNDS }, () => commands.map(timeOnce));
  return commands.map((_, i) => ({
    clock: median(rounds.map((round) => round[i].clock)),
    cpu: median(rounds.map((round) => round[i].cpu)),
  }));
}

/** Runs `use` on a loopback cluster of the swarmd that is built in a checkout. */
export async function withCluster(checkout, { managers, workers = 0 }, use) {
  const cluster = new LoopbackCluster();
  try {
    for (let i = 0; i < managers + workers; i++) {
      const daemon = await cluster.add();
      const command = daemon.command.bind(daemon);
      // A Daemon takes any program but this checkout's for a wrapper, whose child is swarmd.
      const start = ['sh', '-c', '"$@"; exit', '-', resolve(checkout, 'dist/cmd/swarmd.js')];
      daemon.command = async (...extra) => [...start, ...(await command(...extra)).slice(1)];
    }
    await formCluster(cluster.nodes, managers);
    return await use(cluster);
  } finally {
    await cluster.destroy();
  }
}
