// When a node may leave its cluster without being forced. The texts are Docker's, and scripts match on them.
import type { Channel } from '../api/calls.js';
import { ControlDefinition, RaftMemberStatus_Reachability } from '../api/swarmkit.js';
import type { NodeState } from '../engineapi/backend.js';

const LEAVING_LOCKED = 'Swarm is encrypted and locked. Please unlock it first or use `--force` to ignore this message.';
const LEAVING_MANAGER = 'You are attempting to leave the swarm on a node that is participating as a manager. ';
const LAST_MANAGER =
  'Removing the last manager erases all current state of the swarm. Use `--force` to ignore this message. ';
const NO_WAY_BACK =
  'The only way to restore a swarm that has lost consensus is to reinitialize it with `--force-new-cluster`. Use `--force` to suppress this message.';

/** Whether each manager is reachable. Undefined if the cluster cannot say. */
async function reachability(channel: Channel | undefined): Promise<boolean[] | undefined> {
  const listed = await channel
    ?.client(ControlDefinition)
    .listNodes({}, { timeoutMs: 5000 })
    .catch(() => undefined);
  return listed?.nodes
    .flatMap(({ managerStatus }) => managerStatus ?? [])
    .map((status) => status.reachability === RaftMemberStatus_Reachability.REACHABLE);
}

/** Undefined if the node may leave. */
export async function whyNodeMustStay(
  { state, isManager }: NodeState,
  channel: Channel | undefined,
): Promise<string | undefined> {
  if (state === 'locked') return LEAVING_LOCKED;
  if (!isManager) return undefined;
  const managers = await reachability(channel);
  if (!managers) return `${LEAVING_MANAGER}Doing so may lose the consensus of your cluster. ${NO_WAY_BACK}`;
  if (managers.length === 1) return LEAVING_MANAGER + LAST_MANAGER;
  const left = managers.filter(Boolean).length - 1;
  const quorum = `Removing this node leaves ${left} managers out of ${managers.length}. Without a Raft quorum your swarm will be inaccessible. `;
  return LEAVING_MANAGER + (left * 2 > managers.length ? '' : quorum) + NO_WAY_BACK;
}
