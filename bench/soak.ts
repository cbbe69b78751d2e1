// `npm run soak [-- --minutes 30]`: churns services, nodes and leaders on loopback, and checks that nothing keeps growing.
// The three managers are never restarted, so that a leak in them has the whole run to show.
import { readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { LocalNodeDefinition } from '../src/api/starling.js';
import { LogsDefinition, SubscribeLogsRequest } from '../src/api/swarmkit.js';
import { startCluster } from '../test/support/cluster.js';
import { leaderOf } from '../test/support/daemon.js';
import { runningTasks, sleepers } from '../test/support/specs.js';
import { eventually } from '../test/support/wait.js';
import { printTable, rounded } from './figures.js';

/** What the last third of the run may exceed the middle third by, beyond a fiftieth. */
const SLACK = { heapMB: 0.5, openFiles: 8, timers: 8, diskMB: 2 };
const ROUNDS_PER_LEADER = 15;
const ROUNDS_PER_WORKER = 5;
/** Fills the watch history early, so that its bounded growth is over before the run's middle third. */
const BALLAST = { ballast: 'x'.repeat(4000) };

const { minutes } = parseArgs({ options: { minutes: { type: 'string', default: '30' } } }).values;
process.env.NODE_OPTIONS = '--expose-gc';
const cluster = await startCluster({ managers: 3 });
const managers = [...cluster.nodes];

async function churnService({ control, client }, name) {
  const spec = sleepers(name, 4);
  const { id: serviceId } = (
    await control.createService({ spec: { ...spec, annotations: { ...spec.annotations, labels: BALLAST } } })
  ).service;
  const runs = (forceUpdate) => async () =>
    (await runningTasks(control, serviceId)).filter((task) => task.spec.forceUpdate === forceUpdate).length === 4;
  await eventually(runs('0'));
  for await (const _ of client(LogsDefinition).subscribeLogs(
    SubscribeLogsRequest.create({ selector: { serviceIds: [serviceId] }, options: {} }),
  ));
  await eventually(async () => {
    const { meta, spec } = (await control.getService({ serviceId, insertDefaults: false })).service;
    return control.updateService({
      serviceId,
      serviceVersion: meta.version,
      spec: { ...spec, task: { ...spec.task, forceUpdate: '1' } },
      rollback: 0,
    });
  });
  await eventually(runs('1'));
  await control.removeService({ serviceId });
}

async function rejoin(worker, manager) {
  const node = worker.client(LocalNodeDefinition);
  const { nodeId } = await worker.state();
  if (nodeId) await node.leave({ force: false });
  if (nodeId) await manager.control.removeNode({ nodeId, force: true });
  await node.join({
    remoteAddrs: [manager.address],
    token: (await manager.tokens()).worker,
    listenAddr: '',
    advertiseAddr: '',
  });
}

async function deposeLeader() {
  const leader = await leaderOf(managers);
  leader.signal('SIGSTOP');
  await leaderOf(managers.filter((each) => each !== leader));
  leader.signal('SIGCONT');
  await eventually(() => leader.nodesReady(4));
}

async function sample(daemon) {
  const { stateDir } = daemon;
  daemon.signal('SIGUSR1');
  const file = join(
    stateDir,
    await eventually(() => readdirSync(stateDir).find((name) => /^diagnostics.*json$/.test(name))),
  );
  const { javascriptHeap, timers } = JSON.parse(readFileSync(file, 'utf8'));
  rmSync(file);
  const sizes = await eventually(() =>
    readdirSync(stateDir, { recursive: true }).map((name) => statSync(join(stateDir, name)).size),
  );
  const openFiles = readdirSync(`/proc/${daemon.pid}/fd`).length;
  return {
    heapMB: javascriptHeap.usedMemory / 2 ** 20,
    openFiles,
    timers,
    diskMB: sizes.reduce((a, b) => a + b) / 2 ** 20,
  };
}

const thirds = [[], [], []];
let rounds = 0;
try {
  const worker = await (await cluster.add('--standby')).start();
  const [{ id, meta, spec }] = (await managers[0].control.listClusters({})).clusters;
  await managers[0].control.updateCluster({
    clusterId: id,
    clusterVersion: meta.version,
    spec: { ...spec, raft: { ...spec.raft, snapshotInterval: 500 } },
  });
  const start = Date.now();
  for (let progress = 0; progress < 1; progress = (Date.now() - start) / (Number(minutes) * 60_000)) {
    const manager = managers[rounds % managers.length];
    if (rounds % ROUNDS_PER_WORKER === 0) await rejoin(worker, manager);
    await churnService(
      { control: manager.control, client: (definition) => manager.client(definition) },
      `soak-${rounds}`,
    );
    if (++rounds % ROUNDS_PER_LEADER === 0) await deposeLeader();
    await sleep(1000);
    if (rounds % ROUNDS_PER_WORKER === 0)
      thirds[Math.floor(3 * progress)].push(...(await Promise.all(cluster.nodes.map(sample))));
  }
} finally {
  await cluster.destroy();
}

const rows = Object.entries(SLACK).map(([figure, slack]) => {
  const [first, middle, last] = thirds.map((samples) => Math.max(...samples.map((each) => each[figure])));
  const level = last > 0 && last <= 1.02 * middle + slack;
  if (!level) process.exitCode = 1;
  return [figure, ...[first, middle, last].map(rounded), level ? 'level' : 'GROWING'];
});
console.log(
  `${rounds} services, ${Math.ceil(rounds / ROUNDS_PER_WORKER)} joins and ${Math.floor(rounds / ROUNDS_PER_LEADER)} changes of leader in ${minutes} minutes\n`,
);
printTable(['The most on any node', 'First third', 'Middle third', 'Last third', ''], rows);
