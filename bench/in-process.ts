// The leader's own work, with no network or disk: the real store and loops, and agents that answer at once.
import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  ControlDefinition,
  DispatcherDefinition,
  NodeDescription,
  NodeRole,
  ServiceSpec,
  TaskState,
  TaskStatus,
} from '../src/api/swarmkit.js';
import { foundCluster, newNode, writeFirstObjects } from '../src/ca/founding.js';
import { startLeader } from '../src/manager/leader.js';
import { clusterOf } from '../src/model/view.js';
import { clientOf, handlerTable } from '../src/rpc/local.js';
import { newId } from '../src/runtime/random.js';
import { systemRuntime } from '../src/runtime/runtime.js';
import { SimulatedDisk } from '../test/support/disk.js';
import { soloStore, soloTerm } from '../test/support/store.js';

const log = { debug() {}, info() {}, warn() {}, error: console.error, child: () => log };
export const runtime = systemRuntime(log);

export function liveMegabytes() {
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return (heapUsed + arrayBuffers) / 2 ** 20;
}

export async function secondsOf(work) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

export const serviceSpec = (name, replicas) =>
  ServiceSpec.create({
    annotations: { name },
    replicated: { replicas },
    task: { container: { image: 'busybox:latest' } },
  });

export class InProcessCluster {
  running = 0;
  solo = soloStore(runtime);

  static async start() {
    const cluster = new InProcessCluster();
    const { solo } = cluster;
    const keys = await foundCluster(
      { runtime, disk: new SimulatedDisk(runtime).mount(), folder: '/keys' },
      { spec: undefined },
    );
    await writeFirstObjects(solo.head, keys);
    // No agent here sends heartbeats.
    await solo.head.transact((tx) => {
      const stored = clusterOf(tx);
      tx.update('cluster', {
        ...stored,
        spec: { ...stored.spec, dispatcher: { heartbeatPeriod: { seconds: 3600, nanos: 0 } } },
      });
    });
    cluster.identity = keys.identity;
    solo.store.onCommit(({ changes }) => {
      solo.entries.length = 0;
      for (const { kind, before, after } of changes) {
        if (kind === 'task')
          cluster.running += (after?.status.state === TaskState.RUNNING) - (before?.status.state === TaskState.RUNNING);
      }
    }, new AbortController().signal);
    cluster.lead();
    return cluster;
  }

  lead() {
    const { nodeId, clusterId } = this.identity;
    const term = soloTerm(runtime, this.solo, clusterId);
    const members = term.membership.members().map((member) => ({ ...member, nodeId }));
    this.handlers = handlerTable(
      startLeader({ ...term, nodeId, membership: { ...term.membership, members: () => members } }),
    );
    this.control = this.#client(ControlDefinition, this.identity);
  }

  async addAgents(count) {
    const { head, store } = this.solo;
    const empty = Buffer.alloc(0);
    await Promise.all(
      Array.from({ length: count }, async () => {
        const node = newNode(clusterOf(store.committed), newId(runtime.random), NodeRole.WORKER, {
          csr: empty,
          cert: empty,
        });
        await head.transact((tx) => tx.create('node', node));
        const dispatcher = this.#client(DispatcherDefinition, {
          ...this.identity,
          nodeId: node.id,
          role: 'swarm-worker',
        });
        const description = NodeDescription.create({
          hostname: node.id,
          platform: { os: 'linux', architecture: 'x86_64' },
          resources: {},
        });
        const { sessionId } = (await dispatcher.session({ description, sessionId: '' }).next()).value;
        this.#work(dispatcher, sessionId).catch((error) => head.signal.aborted || console.error(error));
      }),
    );
  }

  async untilRunning(count) {
    while (this.running < count) await nextTurn();
  }

  async #work(dispatcher, sessionId) {
    const status = TaskStatus.create({ state: TaskState.RUNNING, message: 'started' });
    for await (const { changes } of dispatcher.assignments({ sessionId })) {
      const updates = changes.flatMap(({ assignment: { task } }) =>
        task?.status?.state === TaskState.ASSIGNED ? [{ taskId: task.id, status }] : [],
      );
      if (updates.length > 0) await dispatcher.updateTaskStatus({ sessionId, updates });
    }
  }

  #client(definition, identity) {
    const call = { caller: { identity, address: '127.0.0.1:1' }, signal: new AbortController().signal };
    return clientOf(definition, (method, input) => this.handlers.invoke(method, input, call));
  }
}
