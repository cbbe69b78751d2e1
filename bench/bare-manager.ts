// The least that a manager could do for the load generator: one process with no log, no disk, no checks and no
// scheduler. What is left is the cost of TLS, HTTP/2 and the messages, and of the generator itself.
import { createServer } from 'node:tls';
import { bind } from '../src/api/calls.js';
import {
  AssignmentChange_AssignmentAction,
  Cluster,
  ControlDefinition,
  DispatcherDefinition,
  HealthDefinition,
  Node,
  Service,
  SessionMessage,
  Task,
  TaskState,
  TaskStatus,
  WatchDefinition,
} from '../src/api/swarmkit.js';
import { createRoot } from '../src/ca/signing.js';
import { decoding } from '../src/rpc/decoding.js';
import { GrpcServer } from '../src/rpc/grpc-server.js';
import { handlerTable } from '../src/rpc/local.js';
import { Queue } from '../src/runtime/queue.js';
import { newId } from '../src/runtime/random.js';
import { systemRuntime } from '../src/runtime/runtime.js';

const runtime = systemRuntime(console);
const BLANK = Task.create({ status: TaskStatus.create({ state: TaskState.ASSIGNED }) });
const [services, tasks, nodes, nodeIds] = [new Map(), new Map(), new Map(), []];
let [turn, watch, outdated] = [0, undefined, []];

function send({ queue }, changed) {
  const changes = changed.map((task) => ({ action: AssignmentChange_AssignmentAction.UPDATE, assignment: { task } }));
  queue.push({ type: 0, appliesTo: '', resultsIn: '', changes });
}

/** A node gets the tasks of one turn in one message. */
function assign(task) {
  const node = nodes.get(task.nodeId);
  tasks.set(task.id, task);
  node.ids.add(task.id);
  if (node.news.push(task) === 1) setImmediate(() => send(node, node.news.splice(0)));
}

function start({ id: serviceId, spec }, slot) {
  const [id, nodeId] = [newId(runtime.random), nodeIds[turn++ % nodeIds.length]];
  const own = { id, serviceId, slot, nodeId, spec: spec.task, serviceAnnotations: spec.annotations };
  assign({ ...BLANK, ...own, desiredState: TaskState.RUNNING });
}

function stopNext() {
  if (outdated.length > 0) assign({ ...outdated.pop(), desiredState: TaskState.SHUTDOWN });
}

const { invoke } = handlerTable([
  bind(HealthDefinition, { check: async () => ({ status: 1 }) }),
  bind(WatchDefinition, {
    watch() {
      watch = new Queue();
      watch.push({ events: [] });
      return watch;
    },
  }),
  bind(ControlDefinition, {
    listNodes: async () => ({ nodes: [Node.create({ managerStatus: { leader: true, addr: address() } })] }),
    createConfig: async () => ({}),
    listClusters: async () => ({ clusters: [Cluster.create({ meta: {}, spec: { raft: {} } })] }),
    updateCluster: async () => ({}),
    listTasks: async () => ({ tasks: [...tasks.values()] }),
    getService: async ({ serviceId }) => ({ service: services.get(serviceId) }),
    async createService({ spec }) {
      const service = Service.create({ id: newId(runtime.random), meta: { version: {} }, spec });
      services.set(service.id, service);
      for (let slot = 1; slot <= spec.replicated.replicas; slot++) start(service, slot);
      return { service };
    },
    async updateService({ serviceId, spec }) {
      services.get(serviceId).spec = spec;
      outdated = [...tasks.values()];
      for (let i = 0; i < spec.update.parallelism; i++) stopNext();
      return {};
    },
  }),
  bind(DispatcherDefinition, {
    heartbeat: async () => ({ period: { seconds: 5, nanos: 0 } }),
    session({ description }) {
      const queue = new Queue();
      queue.push(SessionMessage.create({ sessionId: description.hostname }));
      return queue;
    },
    assignments({ sessionId }) {
      if (!nodes.has(sessionId)) nodeIds.push(sessionId);
      const node = Object.assign(nodes.get(sessionId) ?? { ids: new Set(), news: [] }, { queue: new Queue() });
      nodes.set(sessionId, node);
      send(
        node,
        [...node.ids].map((id) => tasks.get(id)),
      );
      return node.queue;
    },
    async updateTaskStatus({ updates }) {
      const events = updates.map(({ taskId, status }) => {
        const task = { ...tasks.get(taskId), status };
        tasks.set(taskId, task);
        if (status.state === TaskState.SHUTDOWN) start(services.get(task.serviceId), task.slot);
        else stopNext();
        return { action: 2, object: { task } };
      });
      watch.push({ events });
      return {};
    },
  }),
]);

const limits = { maxMessageBytes: 2 ** 23, maxCallsPerConnection: 1000 };
const grpc = new GrpcServer({ log: console, invoke: decoding(runtime.clock, invoke), ...limits });
const { caCert: cert, caKey: key } = createRoot(runtime);
const server = createServer({ cert, key, ALPNProtocols: ['h2'], noDelay: true }, (socket) => {
  socket.on('error', () => {});
  grpc.serve(socket, () => ({ address: '' }));
});
const address = () => `127.0.0.1:${server.address().port}`;
server.listen({ host: '127.0.0.1', port: 0, backlog: 4096 }, () => process.send(address()));
process.on('disconnect', () => process.exit());
