// Gives a new task its addresses and its copy of the service's endpoint, which makes it ready for the scheduler.

import { nameOf } from '../../api/objects.js';
import {
  type Network,
  type NetworkAttachment,
  NetworkAttachmentConfig,
  type Task,
  TaskState,
  TaskStatus,
} from '../../api/swarmkit.js';
import { toTimestamp } from '../../api/time.js';
import { type Ip, parseAddress } from '../../model/ip.js';
import { isIngress, needsIngress } from '../../model/networks.js';
import { type Context, NO_INGRESS, noAddress, readyNetwork, Wait } from './context.js';
import type { Overlay } from './holdings.js';

const NO_STATUS = TaskStatus.fromPartial({});

/**
 * A task is of no use on a node that gets no address itself. So one address is kept back for each task that may
 * still land on a node that has none.
 */
function keptForNodes({ view }: Context, task: Task, network: Network, { members, tasksOn }: Overlay): number {
  if (isIngress(network)) return 0;
  const undecided = (tasksOn.get('') ?? 0) + (members.has(task.nodeId) ? 0 : 1);
  return Math.max(0, Math.min(undecided, view.count('node') - members.size));
}

function addressesOn(
  context: Context,
  task: Task,
  network: Network,
  overlay: Overlay,
  asked: readonly string[],
): string[] | Wait {
  const { pool } = overlay;
  const chosen: Ip[] = [];
  for (const text of asked) {
    const ip = parseAddress(text);
    const refusal = ip ? pool.whyNot(ip) : 'is not an IP address';
    if (refusal || !ip) return new Wait(network.id, `address ${text} on network ${nameOf(network)} ${refusal}`);
    chosen.push(ip);
  }
  const open = pool.families.filter((family) => !chosen.some((ip) => ip.family === family));
  const kept = keptForNodes(context, task, network, overlay);
  const full = pool.shortOf(kept + 1, open) ?? pool.shortOf(kept);
  if (full) return noAddress(network, 'the task', full);
  return pool.families.map((family) => {
    const ip = chosen.find((candidate) => candidate.family === family);
    return ip ? pool.withPrefix(ip) : pool.next(family);
  });
}

export function allocateTask(context: Context, task: Task, now: number): Task | Wait {
  const service = context.view.get('service', task.serviceId);
  const problem = service && context.problemOf(service.id);
  if (problem) return new Wait(service.id, problem);
  const configs = task.spec?.networks.length ? [...task.spec.networks] : [...(service?.spec?.networks ?? [])];
  if (needsIngress(service?.spec)) {
    const ingress = context.ingress();
    if (!ingress) return NO_INGRESS;
    configs.unshift(NetworkAttachmentConfig.fromPartial({ target: ingress.id }));
  }
  const networks: NetworkAttachment[] = [];
  for (const { target, aliases, addresses: asked, driverAttachmentOpts } of configs) {
    if (networks.some(({ network }) => network?.id === target)) continue;
    const ready = readyNetwork(context, target);
    if (ready instanceof Wait) return ready;
    const { network, overlay } = ready;
    const addresses = overlay ? addressesOn(context, task, network, overlay, asked) : asked;
    if (addresses instanceof Wait) return addresses;
    networks.push({ network, addresses, aliases, driverAttachmentOpts });
  }
  return {
    ...task,
    networks,
    endpoint: service?.endpoint ?? task.endpoint,
    status: withStatus(task, now, { state: TaskState.PENDING, message: 'pending task scheduling', err: '' }),
  };
}

/** The same task if it already says so. */
export function waitingTask(task: Task, { reason }: Wait, now: number): Task {
  if (task.status?.err === reason) return task;
  return { ...task, status: withStatus(task, now, { message: 'waiting for network resources', err: reason }) };
}

function withStatus(task: Task, now: number, fields: Partial<TaskStatus>): TaskStatus {
  return { ...(task.status ?? NO_STATUS), ...fields, timestamp: toTimestamp(now) };
}
