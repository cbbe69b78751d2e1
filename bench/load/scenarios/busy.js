// Small writes go on through a large deployment, full listings, snapshots, and the return of every agent at once.
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { percentiles, seconds, sleep } from '../lib/util.js';
import { deploy, list } from './scale.js';

export const defaults = { agents: 1000, tasks: 30_000, services: 300, interval: 20 };
const SNAPSHOTS_MS = 5000;
const ENTRIES_PER_SNAPSHOT = 50;

async function setSnapshotInterval(cluster, entries) {
  const [{ id, meta, spec }] = (await cluster.control('ListClusters', {})).clusters;
  const before = spec.raft.snapshot_interval;
  spec.raft.snapshot_interval = entries;
  await cluster.control('UpdateCluster', { cluster_id: id, cluster_version: meta.version, spec });
  return before;
}

async function takeSnapshots(cluster) {
  const before = await setSnapshotInterval(cluster, ENTRIES_PER_SNAPSHOT);
  await sleep(SNAPSHOTS_MS);
  await setSnapshotInterval(cluster, before);
}

export async function run(cluster, options, result) {
  result.joinS = seconds(await cluster.startAgents(options.agents));
  const { leader, identity, name } = cluster;
  // On a thread of its own, or the stalls of a thousand agents in this one would be counted.
  const writer = new Worker(new URL('../lib/steady-writer.js', import.meta.url), {
    workerData: { addr: leader.addr, identity, name, interval: options.interval },
  });
  await once(writer, 'message');

  const phases = {
    deployment: () => deploy(cluster, options, result),
    listing: () => list(cluster, options, result),
    snapshots: () => takeSnapshots(cluster),
    return: async () => Object.assign(result, { returnS: seconds(await cluster.reconnectAgents()) }),
  };
  result.ms = {};
  result.failedWrites = 0;
  for (const [phase, work] of Object.entries(phases)) {
    await work();
    writer.postMessage('report');
    const [{ latencies, failed }] = await once(writer, 'message');
    result.ms[phase] = percentiles(latencies);
    result.failedWrites += failed;
  }
  await writer.terminate();
  await cluster.findLeader();
  result.sameLeader = cluster.leader === leader;
}
