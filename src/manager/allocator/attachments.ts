// The ResourceAllocator service: a plain container's place on an attachable network is a task without a service.
import { type Binding, bind, type Call } from '../../api/calls.js';
import { failedPrecondition, invalidArgument, notFound, permissionDenied } from '../../api/errors.js';
import { ResourceAllocatorDefinition, Task, TaskState } from '../../api/swarmkit.js';
import { toTimestamp } from '../../api/time.js';
import { stateOf } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import { newId } from '../../runtime/random.js';
import type { Term } from '../../store/term.js';

const MAX_TEXT = 256;

export function callingNode({ caller }: Call): string {
  if (!caller.identity) throw permissionDenied('only a node of the cluster may call this');
  return caller.identity.nodeId;
}

export function ownAttachment(view: View, id: string, nodeId: string): Task {
  if (!id || id.length > MAX_TEXT) throw invalidArgument('an attachment ID must be provided');
  const task = view.get('task', id);
  if (!task?.spec?.attachment) throw notFound(`attachment ${id} not found`);
  if (task.nodeId !== nodeId) throw permissionDenied(`attachment ${id} doesn't belong to this node`);
  return task;
}

export function attachmentService({ head, runtime }: Term): Binding {
  return bind(ResourceAllocatorDefinition, {
    async attachNetwork({ config, containerId }, call) {
      const nodeId = callingNode(call);
      if (!config?.target) throw invalidArgument('a network to attach to must be provided');
      const { target, addresses } = config;
      if (addresses.length > 2 || [target, containerId, ...addresses].some(({ length }) => length > MAX_TEXT)) {
        throw invalidArgument(`an attachment takes two addresses at most, and names of up to ${MAX_TEXT} characters`);
      }
      const task = await head.save('task', (tx) => {
        const network = tx.get('network', target) ?? tx.byName('network', target);
        if (!network) throw notFound(`network ${target} not found`);
        if (!network.spec?.attachable) throw permissionDenied(`network ${target} not manually attachable`);
        return tx.create(
          'task',
          Task.fromPartial({
            id: newId(runtime.random),
            nodeId,
            spec: { attachment: { containerId }, networks: [{ target: network.id, addresses }] },
            annotations: {},
            serviceAnnotations: {},
            status: { state: TaskState.NEW, message: 'created', timestamp: toTimestamp(tx.now) },
            desiredState: TaskState.RUNNING,
          }),
        );
      });
      // Someone is waiting at a terminal, so say why now.
      const refusal = stateOf(task) < TaskState.ASSIGNED && task.status?.err;
      if (!refusal) return { attachmentId: task.id };
      await head.transact((tx) => tx.get('task', task.id) && tx.remove('task', task.id));
      throw failedPrecondition(refusal);
    },

    async detachNetwork({ attachmentId }, call) {
      const nodeId = callingNode(call);
      await head.transact((tx) => tx.remove('task', ownAttachment(tx, attachmentId, nodeId).id));
      return {};
    },
  });
}
