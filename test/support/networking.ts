// The allocator and the network handlers on a real store. Tests play the orchestrator, the scheduler and the agents.
import { bind } from '../../src/api/calls.js';
import {
  Cluster,
  ControlDefinition,
  NetworkSpec,
  Node,
  NodeStatus_State,
  Service,
  Task,
  TaskState,
} from '../../src/api/swarmkit.js';
import { networkHandlers } from '../../src/controlapi/networks.js';
import { startAllocator } from '../../src/manager/allocator/allocator.js';
import { DATA_PATH_LABELS } from '../../src/model/networks.js';
import { localChannel } from '../../src/rpc/local.js';
import { newId } from '../../src/runtime/random.js';
import { simulatedRuntime } from './runtime.js';
import { soloStore, soloTerm } from './store.js';

export const STOCK = { plugins: [{ type: 'Network', name: 'overlay' }] };
export const ours = (address, labels = {}) => ({ labels: { [DATA_PATH_LABELS.address]: address, ...labels } });

export async function networkedLeader({ cluster = {}, seed = 1 } = {}) {
  const runtime = simulatedRuntime(seed);
  const { clock } = runtime;
  const solo = soloStore(runtime);
  const view = solo.store.committed;
  let bindings;

  async function settled(work) {
    const result = await clock.run(work);
    await clock.advance();
    return result;
  }

  const write = (run) => settled(solo.head.transact(run));

  async function create(kind, object) {
    await write((tx) => tx.create(kind, object));
    return view.get(kind, object.id);
  }

  async function update(kind, { id }, change) {
    await write((tx) => tx.update(kind, { ...tx.get(kind, id), ...change }));
    return view.get(kind, id);
  }

  async function lead() {
    const term = soloTerm(runtime, solo);
    bindings = [...startAllocator(term), bind(ControlDefinition, networkHandlers(term))];
    await clock.advance();
  }

  const clientOf = (definition, nodeId = 'leader') =>
    localChannel(clock, bindings, { identity: { nodeId, role: 'swarm-worker' }, address: '' }).client(definition);

  await create(
    'cluster',
    Cluster.fromPartial({ id: 'cluster', spec: { annotations: { name: 'default' } }, ...cluster }),
  );
  await lead();

  return {
    runtime,
    clock,
    solo,
    view,
    settled,
    update,
    clientOf,
    remove: (kind, { id }) => write((tx) => tx.remove(kind, id)),
    fresh: (kind, { id }) => view.get(kind, id),
    control: (method, request) => settled(clientOf(ControlDefinition)[method]({ networkId: '', name: '', ...request })),
    elect: () => solo.elect() && lead(),

    async network(name, spec = {}) {
      const request = { spec: NetworkSpec.fromPartial({ annotations: { name }, ...spec }) };
      return (await this.control('createNetwork', request)).network;
    },

    node: (id, engine = {}) =>
      create(
        'node',
        Node.fromPartial({ id, description: { hostname: id, engine }, status: { state: NodeStatus_State.READY } }),
      ),

    service(name, networks = [], endpoint = undefined, labels = {}) {
      const task = { container: {}, networks: networks.map((on) => (on.target ? on : { target: on.id })) };
      return create(
        'service',
        Service.fromPartial({ id: name, spec: { annotations: { name, labels }, task, endpoint } }),
      );
    },

    task: ({ id: serviceId, spec }, fields = {}) =>
      create(
        'task',
        Task.fromPartial({
          id: newId(runtime.random),
          serviceId,
          slot: 1,
          spec: spec.task,
          serviceAnnotations: spec.annotations,
          desiredState: TaskState.RUNNING,
          status: {},
          ...fields,
        }),
      ),

    /** Moves a task on, as the scheduler and an agent would. */
    move: (task, state, nodeId = view.get('task', task.id).nodeId) =>
      update('task', task, { nodeId, status: { ...task.status, state: TaskState[state] } }),
  };
}

export const subnet = (text, rest = {}) => ({ ipam: { configs: [{ subnet: text, ...rest }] } });
export const addressesOf = (task) => task.networks.flatMap(({ addresses }) => addresses);
