// `npm run bench:growth [-- million]`: how the leader's cost grows with the cluster, in one process.
import { execFileSync } from 'node:child_process';
import { SecretSpec } from '../src/api/swarmkit.js';
import { Store } from '../src/store/store.js';
import { printTable, rounded } from './figures.js';
import { InProcessCluster, liveMegabytes, runtime, secondsOf, serviceSpec } from './in-process.js';

const times = (count, work) => Promise.all(Array.from({ length: count }, (_, i) => work(i)));

async function deploy(cluster, services, replicas) {
  const before = cluster.running;
  const created = await times(services, (i) =>
    cluster.control.createService({ spec: serviceSpec(`s${before}-${i}`, replicas) }),
  );
  await cluster.untilRunning(before + services * replicas);
  return created.map(({ service }) => service);
}

const GROWTH = {
  tasks: [10_000, 100, (cluster, count) => deploy(cluster, 1, count)],
  nodes: [1000, 0, (cluster, count) => cluster.addAgents(count)],
  services: [1000, 100, (cluster, count) => deploy(cluster, count, 1)],
  secrets: [
    5000,
    0,
    (cluster, count) =>
      times(count, (i) =>
        cluster.control.createSecret({
          spec: SecretSpec.create({ annotations: { name: `s${i}` }, data: Buffer.alloc(100) }),
        }),
      ),
  ],
};

/** On a new cluster with that many agents. */
async function onCluster(agents, work) {
  const cluster = await InProcessCluster.start();
  await cluster.addAgents(agents);
  const result = await work(cluster);
  cluster.solo.depose();
  return result;
}

async function measure(what, size) {
  const [count, agents, add] = GROWTH[what];
  // The first cluster only warms the compiler up. It is kept, so that its memory is not freed in the middle.
  const warm = await InProcessCluster.start();
  await warm.addAgents(agents);
  await add(warm, count);
  return onCluster(agents, async (cluster) => {
    const before = liveMegabytes();
    const seconds = await secondsOf(async () => void (await add(cluster, size)));
    return { seconds, megabytes: liveMegabytes() - before, warm: warm.running };
  });
}

function measureInNewProcess(what, size) {
  return JSON.parse(execFileSync(process.execPath, [...process.execArgv, process.argv[1], 'measure', what, size]));
}

function growth() {
  const rows = [];
  for (const [what, [count]] of Object.entries(GROWTH)) {
    const [small, large] = [measureInNewProcess(what, count), measureInNewProcess(what, 10 * count)];
    const compare = (figure, unit) =>
      `${rounded(small[figure])} to ${rounded(large[figure])} ${unit}: ${rounded(large[figure] / small[figure])}×`;
    rows.push([
      `${rounded(count)} to ${rounded(10 * count)} ${what}`,
      compare('seconds', 's'),
      compare('megabytes', 'MB'),
    ]);
  }
  printTable(['Ten times as many', 'Time', 'Memory'], rows);
}

/** Scales one service up by a task, and waits until that runs. */
function oneUpdateMs(services) {
  const ROUNDS = 300;
  return onCluster(100, async (cluster) => {
    const created = await deploy(cluster, services, 1);
    const seconds = await secondsOf(async () => {
      for (let i = 0; i < ROUNDS; i++) {
        const { id, meta, spec } = cluster.solo.store.committed.get('service', created[i % 100].id);
        const replicated = { replicas: spec.replicated.replicas + 1 };
        await cluster.control.updateService({
          serviceId: id,
          serviceVersion: meta.version,
          spec: { ...spec, replicated },
          rollback: 0,
        });
        await cluster.untilRunning(services + i + 1);
      }
    });
    return (1000 * seconds) / ROUNDS;
  });
}

function million() {
  return onCluster(10_000, async (cluster) => {
    const { store } = cluster.solo;
    const seconds = await secondsOf(() => deploy(cluster, 1000, 1000));
    console.log(
      `1,000,000 tasks run on 10,000 nodes after ${rounded(seconds)} s: ${rounded(1e6 / seconds)} a second, in ${rounded(liveMegabytes())} MB.`,
    );
    const snapshot = Buffer.concat(await store.snapshot());
    const loading = await secondsOf(() => new Store(runtime).restore(store.index, snapshot));
    const leading = await secondsOf(async () => {
      cluster.solo.elect();
      cluster.lead();
      await cluster.control.createService({ spec: serviceSpec('first', 0) });
    });
    console.log(
      `A snapshot takes ${rounded(snapshot.length / 2 ** 20)} MB and loads in ${rounded(loading)} s. A new leader takes its first write after ${rounded(leading)} s.`,
    );
  });
}

if (process.argv[2] === 'million') await million();
else if (process.argv[2] === 'measure')
  console.log(JSON.stringify(await measure(process.argv[3], Number(process.argv[4]))));
else {
  growth();
  await oneUpdateMs(100);
  console.log(
    `\nOne update takes ${rounded(await oneUpdateMs(100))} ms among 100 services, and ${rounded(await oneUpdateMs(10_000))} ms among 10,000.`,
  );
}
process.exit();
