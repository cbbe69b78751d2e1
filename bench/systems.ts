// The two systems under test, behind one interface: three managers on h1 to h3 of a new lab, with h1 leading.
import { readFileSync } from 'node:fs';
import { eventually } from '../test/support/wait.js';
import { megabytesIn } from './figures.js';

async function startStock({ hosts: [founder, ...others] }) {
  await founder.docker('swarm', 'init', '--advertise-addr', founder.ip);
  const token = (role) => founder.docker('swarm', 'join-token', '--quiet', role);
  const tokens = { manager: await token('manager'), worker: await token('worker') };
  for (const host of others.slice(0, 2))
    await host.docker('swarm', 'join', '--token', tokens.manager, `${founder.ip}:2377`);
  await eventually(async () => (await founder.docker('node', 'ls')).match(/Ready/g).length === 3);
  return {
    tokens,
    docker: (...args) => founder.docker(...args),
    leaderStatus: () => founder.exec('sh', '-c', 'cat "/proc/$(cat /run/docker.pid)/status"'),
  };
}

async function startStarling(lab) {
  const [founder] = lab.hosts;
  await lab.formCluster({ managers: 3 });
  return {
    tokens: await founder.swarmd.tokens(),
    docker: (...args) => founder.starling(...args),
    leaderStatus: async () => readFileSync(`/proc/${founder.swarmd.pid}/status`, 'utf8'),
  };
}

export const SYSTEMS = { stock: startStock, starling: startStarling };

export async function leaderPeakMegabytes(system) {
  return megabytesIn(await system.leaderStatus(), 'VmHWM');
}
