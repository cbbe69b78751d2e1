// `npx tsx bench/stores.ts`, after a build: three managers on loopback, on the built-in Raft and on three members of etcd.
import { ConfigSpec } from '../src/api/swarmkit.js';
import { startCluster } from '../test/support/cluster.js';
import { Etcd } from '../test/support/etcd.js';
import { eventually } from '../test/support/wait.js';

const SECONDS = 3;
let made = 0;

async function perSecond(callers, call) {
  const end = performance.now() + SECONDS * 1000;
  let done = 0;
  const loop = async () => {
    for (; performance.now() < end; done++) await call();
  };
  await Promise.all(Array.from({ length: callers }, loop));
  return Math.round(done / SECONDS);
}

function write({ control }) {
  const spec = ConfigSpec.create({ annotations: { name: `config-${made++}` }, data: Buffer.alloc(100) });
  return control.createConfig({ spec }, { timeoutMs: 10_000 });
}

async function measure(args) {
  const cluster = await startCluster({ managers: 3, args });
  try {
    const leader = await cluster.leader();
    const configId = (await write(leader)).config.id;
    // Warms up the compiler.
    await perSecond(8, () => write(leader));
    const figures = {
      'writes/s, 1 caller': await perSecond(1, () => write(leader)),
      'writes/s, 64 callers': await perSecond(64, () => write(leader)),
      'reads/s, 1 caller': await perSecond(1, () => leader.control.getConfig({ configId })),
    };
    await leader.stop('SIGKILL');
    const killedAt = performance.now();
    await eventually(() => write(cluster.nodes.find(({ running }) => running)));
    return { ...figures, 'ms without a leader after SIGKILL': Math.round(performance.now() - killedAt) };
  } finally {
    await cluster.destroy();
  }
}

const raft = await measure([]);
const server = await Etcd.start();
const etcd = await measure(server.args).finally(() => server.stop());
console.table({ raft, etcd });
