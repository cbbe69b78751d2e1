// The Control API and the dispatcher on a real store and a simulated clock, with no orchestrator behind them.
import {
  Cluster,
  ControlDefinition,
  DispatcherDefinition,
  LogBrokerDefinition,
  LogsDefinition,
  Node,
  ServiceSpec,
  Task,
  TaskState,
  WatchDefinition,
} from '../../src/api/swarmkit.js';
import { encode } from '../../src/api/wire.js';
import { startControlApi } from '../../src/controlapi/control-api.js';
import { startDispatcher } from '../../src/dispatcher/dispatcher.js';
import { localChannel } from '../../src/rpc/local.js';
import { simulatedRuntime } from './runtime.js';
import { soloStore, soloTerm } from './store.js';

/** Reads a stream in the background into `messages`, and keeps how it ended. */
export function collect(open) {
  const controller = new AbortController();
  const seen = { messages: [], ended: false, error: undefined, cancel: () => controller.abort() };
  (async () => {
    for await (const message of open({ signal: controller.signal })) seen.messages.push(message);
  })()
    .catch((error) => {
      seen.error = error;
    })
    .finally(() => {
      seen.ended = true;
    });
  return seen;
}

export function serviceSpec(name, { container = {}, task = {}, ...rest } = {}) {
  const hasMode = ['global', 'replicatedJob', 'globalJob'].some((mode) => mode in rest);
  return ServiceSpec.fromPartial({
    annotations: { name },
    task: { container: { image: 'busybox', ...container }, ...task },
    replicated: hasMode ? undefined : { replicas: 1 },
    ...rest,
  });
}

export async function controlPlane({ cluster = {}, nodes = [], plugins, parts = [] } = {}) {
  const runtime = simulatedRuntime();
  const { clock } = runtime;
  const solo = soloStore(runtime);
  const memberListeners = [];
  let bindings;

  /** Requests may be partial, and pass through the codec as on a connection. Unary calls run the clock. */
  function clientFor(definition, nodeId = 'leader', address = '') {
    const caller = { identity: { nodeId, role: 'swarm-manager', clusterId: 'cluster' }, address };
    const methods = Object.entries(definition.methods).map(([key, { requestType, requestStream, responseStream }]) => {
      const whole = (request) => requestType.decode(encode(requestType, requestType.fromPartial(request)));
      const start = (input, options) => localChannel(clock, bindings, caller).client(definition)[key](input, options);
      if (requestStream) return [key, start];
      if (responseStream) return [key, (request = {}, options = {}) => start(whole(request), options)];
      return [key, (request = {}) => clock.run(start(whole(request)))];
    });
    return Object.fromEntries(methods);
  }

  const plane = {
    runtime,
    clock,
    solo,
    view: solo.store.committed,
    members: [...soloTerm(runtime, solo).membership.members()],
    clientFor,
    control: clientFor(ControlDefinition),
    watch: (request) => collect((options) => clientFor(WatchDefinition).watch(request, options)),
    logs: clientFor(LogsDefinition),
    broker: (nodeId) => clientFor(LogBrokerDefinition, nodeId),
    dispatcher: (nodeId, address = '192.0.2.7:40000') => clientFor(DispatcherDefinition, nodeId, address),
    write: (run) => clock.run(solo.head.transact(run)),
    change: (kind, id, fields) => plane.write((tx) => tx.update(kind, { ...tx.get(kind, id), ...fields })),

    addTask(id, nodeId, fields = {}) {
      const base = { id, nodeId, desiredState: TaskState.RUNNING, status: { state: TaskState.ASSIGNED } };
      return plane.write((tx) => tx.create('task', Task.fromPartial({ ...base, ...fields })));
    },

    async createService(name, fields) {
      return (await plane.control.createService({ spec: serviceSpec(name, fields) })).service;
    },

    /** Creates a secret or a config, and gives a container's reference to it. */
    async createFile(kind, name, data = `${name} data`) {
      const create = kind === 'secret' ? plane.control.createSecret : plane.control.createConfig;
      const { id } = (await create({ spec: { annotations: { name }, data: Buffer.from(data) } }))[kind];
      return { [`${kind}Id`]: id, [`${kind}Name`]: name, file: { name, uid: '0', gid: '0', mode: 0o444 } };
    },

    setMembers(members) {
      plane.members = members;
      for (const listener of memberListeners) listener();
    },

    /** Starts a new term, with any further `parts` of a leader. */
    elect() {
      solo.elect();
      memberListeners.length = 0;
      const term = soloTerm(runtime, solo);
      Object.assign(term.membership, {
        members: () => plane.members,
        onChange: (listener) => memberListeners.push(listener),
        whyNotRemove: () => undefined,
      });
      plane.term = term;
      bindings = [...startControlApi(term), ...startDispatcher(term, plugins)];
      for (const start of parts) start(term);
    },
  };

  await plane.write((tx) => {
    tx.create(
      'cluster',
      Cluster.fromPartial({ id: 'cluster', spec: { annotations: { name: 'default' } }, ...cluster }),
    );
  });
  plane.elect();
  await plane.write((tx) => {
    for (const node of nodes) tx.create('node', Node.fromPartial(typeof node === 'string' ? { id: node } : node));
  });
  return plane;
}
