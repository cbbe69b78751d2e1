import {
  type Node,
  NodeRole,
  NodeSpec,
  NodeSpec_Availability,
  NodeSpec_Membership,
  NodeStatus_State,
  RaftMemberStatus_Reachability,
} from '../../api/swarmkit.js';
import { versionTextOf } from '../../model/capabilities.js';
import type { Command } from '../command.js';
import { commonFilters, hasLabel, listing } from '../listing.js';
import { displayName, find, list } from '../lookup.js';
import { toJson } from '../output/json.js';
import { type Span, toned } from '../output/text.js';
import { sortByName } from '../output/units.js';
import { taskListing } from '../task/table.js';

export const specOf = (node: Node): NodeSpec => node.spec ?? NodeSpec.create();
const statusOf = (node: Node): string => NodeStatus_State[node.status?.state ?? NodeStatus_State.UNKNOWN];

function managerStatus(node: Node): Span {
  if (!node.managerStatus) return specOf(node).desiredRole === NodeRole.MANAGER ? toned('UNKNOWN', 'warn') : '';
  const reachability = RaftMemberStatus_Reachability[node.managerStatus.reachability];
  return toned(
    `${reachability}${node.managerStatus.leader ? ' *' : ''}`,
    reachability === 'REACHABLE' ? 'good' : 'bad',
  );
}

export const ls = listing<Node>({
  name: 'ls',
  aliases: ['list'],
  summary: 'List nodes. The leader has a *',
  examples: ['node ls', 'node ls --filter role=manager -q'],
  header: ['ID', 'Name', 'Membership', 'Status', 'Availability', 'Manager Status', 'Version'],
  watches: ['node'],
  filters: {
    ...commonFilters((node: Node) => node),
    'engine.label': (node, value) => hasLabel(node.description?.engine?.labels, value),
    version: (node, value) => versionTextOf(node) === value,
    role: (node, value) => NodeRole[node.role] === value.toUpperCase(),
    status: (node, value) => statusOf(node) === value.toUpperCase(),
    availability: (node, value) => NodeSpec_Availability[specOf(node).availability] === value.toUpperCase(),
    membership: (node, value) => NodeSpec_Membership[specOf(node).membership] === value.toUpperCase(),
  },
  read: async (context) => sortByName(await list(context, 'node'), displayName),
  id: ({ id }) => id,
  cells: (node) => [
    node.id,
    displayName(node),
    NodeSpec_Membership[specOf(node).membership],
    toned(statusOf(node), statusOf(node) === 'READY' ? 'good' : 'bad'),
    toned(
      NodeSpec_Availability[specOf(node).availability],
      specOf(node).availability === NodeSpec_Availability.ACTIVE ? undefined : 'warn',
    ),
    managerStatus(node),
    versionTextOf(node),
  ],
  json: (node) => toJson(node, ['node']),
});

export const ps = taskListing({
  style: 'ps',
  name: 'ps',
  args: '[node...]',
  summary: 'List the tasks on nodes, with their history and errors',
  examples: ['node ps node-2'],
  async tasks(context, args) {
    const nodes = await Promise.all(args.map((node) => find(context, 'node', node)));
    return list(context, 'task', { nodeIds: nodes.map(({ id }) => id) });
  },
});

export const commands: readonly Command[] = [ls, ps];
