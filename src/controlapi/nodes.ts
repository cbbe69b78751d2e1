import { failedPrecondition } from '../api/errors.js';
import { labelsOf } from '../api/objects.js';
import type { Member, Membership } from '../api/replication.js';
import {
  type ListNodesRequest_Filters,
  type Node,
  NodeRole,
  type NodeSpec,
  NodeSpec_Availability,
  NodeSpec_Membership,
  NodeStatus_State,
  RaftMemberStatus_Reachability,
} from '../api/swarmkit.js';
import { blacklistNode } from '../ca/blacklist.js';
import { checkEnum, required } from '../model/checks.js';
import { checkLabelSize } from '../model/names.js';
import { clusterOf, type View } from '../model/view.js';
import { childController } from '../runtime/signals.js';
import { sleep } from '../runtime/waiting.js';
import type { Term } from '../store/term.js';
import { allOf, commonTests, hasLabels, inOrder, oneOf, type Test } from './filters.js';
import type { ControlHandlers } from './handlers.js';
import { existing, unchanged } from './lookup.js';
import { checkNewManagerKnows } from './older-managers.js';
import { read, readOne } from './reads.js';

const DEMOTION_TIMEOUT_MS = 5000;

export function nodeHandlers(term: Term): ControlHandlers {
  const { head, membership } = term;
  return {
    async getNode({ nodeId }) {
      return { node: withManagerStatus(await readOne(term, 'node', nodeId), membership.members()) };
    },

    async listNodes({ filters }) {
      const nodes = (await read(term)).all('node').filter(allOf(filters ? testsOf(filters) : []));
      const members = membership.members();
      return { nodes: inOrder(nodes).map((node) => withManagerStatus(node, members)) };
    },

    async updateNode({ nodeId, nodeVersion, spec: given }) {
      const spec = checkNodeSpec(given);
      const node = await head.save('node', (tx) => {
        const current = unchanged(tx, 'node', nodeId, nodeVersion);
        if (isMeantToManage(current) && spec.desiredRole === NodeRole.WORKER) checkDemotion(tx, membership, nodeId);
        if (!isMeantToManage(current) && spec.desiredRole === NodeRole.MANAGER) checkNewManagerKnows(tx, current);
        return tx.update('node', { ...current, spec });
      });
      return { node: withManagerStatus(node, membership.members()) };
    },

    async removeNode({ nodeId, force }) {
      await demotionDone(term, nodeId);
      await head.transact((tx) => {
        const node = existing(tx, 'node', nodeId);
        checkRemoval(membership, node, force);
        const cluster = clusterOf(tx);
        if (cluster) tx.update('cluster', blacklistNode(cluster, node, tx.now));
        tx.remove('node', nodeId);
      });
      return {};
    },
  };
}

function withManagerStatus(node: Node, members: readonly Member[]): Node {
  const member = members.find(({ nodeId }) => nodeId === node.id);
  if (!member) return node.managerStatus ? { ...node, managerStatus: undefined } : node;
  const { REACHABLE, UNREACHABLE } = RaftMemberStatus_Reachability;
  const { raftId, address, leader, reachable } = member;
  return {
    ...node,
    managerStatus: { raftId, addr: address, leader, reachability: reachable ? REACHABLE : UNREACHABLE },
  };
}

function testsOf(filters: ListNodesRequest_Filters): Test<Node>[] {
  return [
    ...commonTests<Node>(
      filters,
      (node) => node.description?.hostname ?? '',
      (node) => node.description?.engine?.labels,
    ),
    hasLabels<Node>(filters.nodeLabels, labelsOf),
    oneOf(filters.roles, (node) => node.role),
    oneOf(filters.memberships, (node) => node.spec?.membership),
  ];
}

function checkNodeSpec(given: NodeSpec | undefined): NodeSpec {
  const spec = required(given, 'spec');
  checkEnum('NodeSpec: Role', spec.desiredRole, NodeRole);
  checkEnum('NodeSpec: Availability', spec.availability, NodeSpec_Availability);
  checkEnum('NodeSpec: Membership', spec.membership, NodeSpec_Membership);
  checkLabelSize(spec.annotations);
  return spec;
}

function isMeantToManage(node: Node | undefined): boolean {
  return node?.spec?.desiredRole === NodeRole.MANAGER;
}

/** Demotions that are accepted and not yet carried out count as done, or two at once could leave no quorum. */
function checkDemotion(view: View, membership: Membership, nodeId: string): void {
  const members = membership.members();
  if (!isMember(membership, nodeId)) return;
  const staying = members.filter(
    (member) => member.nodeId !== nodeId && isMeantToManage(view.get('node', member.nodeId)),
  );
  if (staying.length === 0) throw failedPrecondition('attempting to demote the last manager of the swarm');
  const missing = staying.filter(({ reachable }) => !reachable);
  const names = missing.map((member) => view.get('node', member.nodeId)?.description?.hostname || member.nodeId);
  const reason =
    missing.length * 2 >= staying.length
      ? `of the ${staying.length} that would remain, ${names.join(', ')} cannot be reached`
      : membership.whyNotRemove(nodeId);
  if (reason)
    throw failedPrecondition(`can't remove member from the raft: this would result in a loss of quorum: ${reason}`);
}

function isMember(membership: Membership, id: string): boolean {
  return membership.members().some(({ nodeId }) => nodeId === id);
}

/** Scripts remove a manager right after demoting it, when it may still be a member of Raft. */
async function demotionDone({ head, membership, runtime }: Term, nodeId: string): Promise<void> {
  if (!isMember(membership, nodeId) || isMeantToManage(head.get('node', nodeId))) return;
  const wait = childController(head.signal);
  membership.onChange(() => {
    if (!isMember(membership, nodeId)) wait.abort();
  }, wait.signal);
  await sleep(runtime.clock, DEMOTION_TIMEOUT_MS, wait.signal);
  wait.abort();
}

function checkRemoval(membership: Membership, node: Node, force: boolean): void {
  if (isMember(membership, node.id)) {
    const next = isMeantToManage(node)
      ? 'It must be demoted to worker before removal'
      : 'Its demotion is under way: try again in a moment';
    throw failedPrecondition(`node ${node.id} is a cluster manager and is a member of the raft cluster. ${next}`);
  }
  if (!force && node.status?.state === NodeStatus_State.READY) {
    throw failedPrecondition(`node ${node.id} is not down and can't be removed`);
  }
}
