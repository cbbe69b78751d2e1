// A store that a test fills by hand, with what the dashboard needs around it.
import { bind } from '../../src/api/calls.js';
import { ControlDefinition, Node, NodeStatus_State, Service, Task, TaskState } from '../../src/api/swarmkit.js';
import { toTimestamp } from '../../src/api/time.js';
import { startHostUsage } from '../../src/manager/host-usage.js';
import { localChannel } from '../../src/rpc/local.js';
import { soloStore, soloTerm } from './store.js';

export const readyNode = (id) =>
  Node.create({
    id,
    spec: {},
    description: { hostname: id, resources: { nanoCpus: 16e9, memoryBytes: 2 ** 36 } },
    status: { state: NodeStatus_State.READY },
  });

const TASK_SPEC = {
  container: { image: 'app:1' },
  resources: { reservations: { nanoCpus: 25e7, memoryBytes: 2 ** 30 } },
};

export const replicatedService = (id, replicas, rest = {}) =>
  Service.create({ id, spec: { annotations: { name: id }, replicated: { replicas }, task: TASK_SPEC }, ...rest });

export const taskOf = (
  service,
  slot,
  nodeId,
  { id = `${service.id}.${slot}`, state = TaskState.RUNNING, err = '', time = 0 } = {},
) => ({
  ...Task.create({ id, serviceId: service.id, slot, nodeId, status: { state, err, timestamp: toTimestamp(time) } }),
  desiredState: state > TaskState.RUNNING ? TaskState.SHUTDOWN : TaskState.RUNNING,
  spec: service.spec.task,
  serviceAnnotations: service.spec.annotations,
});

export function handFilledCluster(runtime) {
  const solo = soloStore(runtime);
  const term = soloTerm(runtime, solo);
  const control = bind(ControlDefinition, {
    listNodes: async () => ({ nodes: [] }),
    listNetworks: async () => ({ networks: [] }),
  });
  const bindings = [control, ...startHostUsage(term)];
  const channelOf = (nodeId) =>
    localChannel(runtime.clock, bindings, { address: '', identity: { nodeId, role: 'swarm-manager', clusterId: 'c' } });
  return { solo, term, store: solo.store, channel: channelOf('leader'), channelOf };
}
