// The systems under test, behind one interface: three managers on h1 to h3 of a new lab, with h1 leading.
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { eventually } from '../test/support/wait.js';
import { megabytesIn } from './figures.js';

const WITHOUT_TRUNKS = `--require ${fileURLToPath(new URL('without-trunks.cjs', import.meta.url))}`;

/** Completes a command of the load generator, which runs on h4. */
const generatorFor =
  ({ hosts }, { manager, worker }) =>
  async (command) => {
    const addresses = hosts.slice(0, 3).map(({ ip }) => `${ip}:2377`);
    const flags = ['--addr', addresses.join(), '--manager-token', manager, '--worker-token', worker];
    return [...(await hosts[3].enter()), ...command, ...flags];
  };

async function startStock(lab) {
  const [founder, ...others] = lab.hosts;
  await founder.docker('swarm', 'init', '--advertise-addr', founder.ip);
  const token = (role) => founder.docker('swarm', 'join-token', '--quiet', role);
  const tokens = { manager: await token('manager'), worker: await token('worker') };
  for (const host of others.slice(0, 2))
    await host.docker('swarm', 'join', '--token', tokens.manager, `${founder.ip}:2377`);
  await eventually(async () => (await founder.docker('node', 'ls')).match(/Ready/g).length === 3);
  return {
    tokens,
    generator: generatorFor(lab, tokens),
    docker: (...args) => founder.docker(...args),
    leaderStatus: () => founder.exec('sh', '-c', 'cat "/proc/$(cat /run/docker.pid)/status"'),
  };
}

async function startStarling(lab) {
  const [founder] = lab.hosts;
  await lab.formCluster({ managers: 3 });
  const tokens = await founder.swarmd.tokens();
  return {
    tokens,
    generator: generatorFor(lab, tokens),
    docker: (...args) => founder.starling(...args),
    leaderStatus: async () => readFileSync(`/proc/${founder.swarmd.pid}/status`, 'utf8'),
  };
}

async function startWithoutTrunks(lab) {
  const { NODE_OPTIONS = '' } = process.env;
  process.env.NODE_OPTIONS = `${NODE_OPTIONS} ${WITHOUT_TRUNKS}`;
  return startStarling(lab).finally(() => Object.assign(process.env, { NODE_OPTIONS }));
}

export const SYSTEMS = { stock: startStock, starling: startStarling, 'no-trunk': startWithoutTrunks };

export const isStarling = ({ hosts }) => hosts[0].swarmd.running;

export async function leaderPeakMegabytes(system) {
  return megabytesIn(await system.leaderStatus(), 'VmHWM');
}
