// One run: a cluster forms, suffers seeded faults under seeded use, and must then converge.
import { ClusterSpec } from '../../src/api/swarmkit.js';
import { toDuration } from '../../src/api/time.js';
import { clusterOf } from '../../src/model/view.js';
import { HISTORY_LIMIT, makeRoom, problemsOf } from './convergence.js';
import { FAULTS, usualDelay } from './faults.js';
import { Users } from './users.js';
import { World } from './world.js';

const STORM_MS = 12_000;
const STEP_MS = 200;
const CONVERGE_WITHIN_MS = 120_000;

async function formCluster(world) {
  const [founder, ...others] = world.machines;
  const spec = ClusterSpec.create({
    orchestration: { taskHistoryRetentionLimit: HISTORY_LIMIT },
    dispatcher: { heartbeatPeriod: toDuration(1000) },
    raft: { snapshotInterval: world.pick([15, 60, 10_000]), logEntriesForSlowFollowers: world.pick([1, 10]) },
  });
  await Promise.all(world.machines.map((machine) => machine.boot()));
  await founder.node.found({ listenAddress: founder.address }, { spec });
  const { manager, worker } = clusterOf(world.invariants.state).rootCa.joinTokens;
  const managers = world.pick([1, 3, 3, 3, 3, 5]);
  await Promise.all(
    others.map(({ node, address }, i) =>
      node.join({
        listenAddress: address,
        remoteAddresses: [founder.address],
        token: i + 1 < managers ? manager : worker,
        availability: 0,
      }),
    ),
  );
}

async function storm(world, users) {
  const mends = new Set();
  const faultRate = world.pick([0.04, 0.1, 0.2]);
  world.stormy = true;
  for (let elapsed = 0; elapsed < STORM_MS && !world.failure; elapsed += STEP_MS) {
    if (world.chance(0.6)) users.operate();
    if (world.chance(0.6)) users.writeAndRead();
    // Faults strike within milliseconds of a write as often as long after one.
    const delay = STEP_MS * world.random.fraction() ** 4;
    await world.clock.advance(delay);
    if (elapsed > 1000 && world.chance(faultRate)) {
      const [name, start] = world.pickWeighted(FAULTS);
      const [detail, mend] = start(world);
      world.note(`FAULT ${name} ${detail}`);
      const mendOnce = () => {
        if (!mends.delete(mendOnce)) return;
        world.note(`mended: ${name} ${detail}`);
        mend();
      };
      mends.add(mendOnce);
      world.clock.after(world.between(50, 6000), mendOnce);
    }
    await world.clock.advance(STEP_MS - delay);
  }
  world.stormy = false;
  for (const mend of mends) mend();
  world.note('the faults have stopped');
}

/** A node that was away while every manager that it knew was demoted needs its operator: see docs/reliability.md. */
function redirectStrandedNodes({ leader, machines }) {
  const addresses = leader?.manager.replication.members().map(({ address }) => address);
  for (const machine of leader ? machines : []) {
    const known = machine.node?.state().managers ?? [];
    if (known.length === 0 || known.some(({ addr }) => addresses.includes(addr))) continue;
    machine.world.note(`${machine.name} is started with --join-addr`);
    machine.kill();
    void machine.boot(addresses);
  }
}

async function converge(world, users) {
  let problem;
  for (let elapsed = 0; elapsed < CONVERGE_WITHIN_MS && !world.failure; elapsed += 1000) {
    makeRoom(world);
    if (elapsed % 20_000 === 19_000) redirectStrandedNodes(world);
    await world.clock.advance(1000);
    problem = problemsOf(world, users.acknowledged).next().value;
    if (!problem) return;
  }
  world.fail(`no convergence: ${problem}`);
}

/** Gives `failure`, which is undefined if all held, and the trace. The same seed always gives the same of both. */
export async function simulate(seed, options = {}) {
  const world = new World(seed, options);
  const users = new Users(world);
  world.network.delayMs = usualDelay(world);
  const unhandled = (error) => world.fail(`unhandled: ${error?.stack ?? error}`);
  process.on('unhandledRejection', unhandled);
  try {
    await world.clock.run(formCluster(world), 60_000);
    await storm(world, users);
    await converge(world, users);
  } catch (error) {
    unhandled(error);
  } finally {
    process.off('unhandledRejection', unhandled);
  }
  const { failure, trace, invariants } = world;
  return { failure, trace, entries: invariants.reference.index, acknowledged: users.acknowledged.length };
}
