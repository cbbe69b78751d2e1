import { equal } from '../../api/equal.js';
import {
  Annotations,
  NodeRole,
  type NodeSpec,
  NodeSpec_Availability,
  NodeSpec_Membership,
} from '../../api/swarmkit.js';
import { oneOf } from '../../compose/notation/values.js';
import { type Command, flag } from '../command.js';
import type { Context } from '../context.js';
import { CliError } from '../errors.js';
import { add } from '../hosts/commands.js';
import { copiesPending } from '../image/copies.js';
import { editLabels, LABEL_EDIT_FLAGS } from '../labels.js';
import { inspection } from '../listing.js';
import { change, find } from '../lookup.js';
import { logsCommand } from '../service/logs.js';
import { ALL_FLAG } from '../task/table.js';
import { adviseOnDrain } from '../volume/advice.js';
import { movesPending } from '../volume/drain-wait.js';
import { nodePage } from './describe.js';
import { withWait } from './drain-wait.js';
import { ls, ps, specOf } from './listings.js';
import { prepareStop } from './prepare-stop.js';

const { ACTIVE, PAUSE, DRAIN } = NodeSpec_Availability;
const AVAILABILITIES = { active: ACTIVE, pause: PAUSE, drain: DRAIN };
const ROLES = { worker: NodeRole.WORKER, manager: NodeRole.MANAGER };
const MEMBERSHIPS = { pending: NodeSpec_Membership.PENDING, accepted: NodeSpec_Membership.ACCEPTED };

/** As in SwarmKit, a change that changes nothing is an error. */
async function editNode(
  context: Context,
  reference: string,
  unchanged: string,
  edit: (spec: NodeSpec) => NodeSpec,
): Promise<void> {
  await change(context, 'node', reference, async (node) => {
    const spec = edit(specOf(node));
    if (equal(spec, node.spec)) throw new CliError(unchanged);
    if (spec.availability === DRAIN && node.spec?.availability !== DRAIN) await adviseOnDrain(context, node.id);
    await context.control.updateNode({ nodeId: node.id, nodeVersion: node.meta?.version, spec });
  });
}

function setter(name: string, summary: string, already: string, fields: Partial<NodeSpec>): Command {
  return {
    name,
    args: '<node...>',
    summary,
    examples: [`node ${name} node-2`],
    run: (context, args) =>
      context.forEach(args, (node) =>
        editNode(context, node, `Node ${node} ${already}`, (spec) => ({ ...spec, ...fields })),
      ),
  };
}

const update: Command = {
  name: 'update',
  args: '<node...>',
  summary: "Change a node's labels, availability or role",
  examples: ['node update node-2 --label-add zone=east', 'node update node-2 --availability drain'],
  flags: [
    ...LABEL_EDIT_FLAGS,
    flag('--name <name>', 'the name to show in place of its hostname'),
    flag('--availability <availability>', 'whether it takes tasks', { choices: Object.keys(AVAILABILITIES) }),
    flag('--role <role>', 'its role', { choices: Object.keys(ROLES) }),
    flag('--membership <membership>', 'whether it is admitted', { choices: Object.keys(MEMBERSHIPS) }),
  ],
  run: (context, args, flags) =>
    context.forEach(args, (node) =>
      editNode(context, node, `No change for node ${node}`, (spec) => {
        const annotations = spec.annotations ?? Annotations.create();
        const renamed = {
          ...annotations,
          name: flags.text('name') ?? annotations.name,
          labels: editLabels(annotations.labels, flags),
        };
        return {
          ...spec,
          annotations: equal(renamed, annotations) ? spec.annotations : renamed,
          availability: flags.parsed('availability', oneOf(AVAILABILITIES)) ?? spec.availability,
          desiredRole: flags.parsed('role', oneOf(ROLES)) ?? spec.desiredRole,
          membership: flags.parsed('membership', oneOf(MEMBERSHIPS)) ?? spec.membership,
        };
      }),
    ),
};

export const commands: readonly Command[] = [
  ls,
  inspection({ kind: 'node', flags: [ALL_FLAG], examples: ['node inspect node-2'], page: nodePage }),
  ps,
  logsCommand('node', 'node-2'),
  add,
  update,
  setter('activate', 'Let a node take tasks', 'is already active', { availability: ACTIVE }),
  setter('pause', 'Give a node no new tasks', 'was already paused', { availability: PAUSE }),
  withWait(
    setter('drain', "Move a node's tasks to other nodes", 'was already drained', { availability: DRAIN }),
    movesPending,
    copiesPending,
  ),
  prepareStop,
  setter('promote', 'Make a node a manager', 'is already a manager', { desiredRole: NodeRole.MANAGER }),
  setter('demote', 'Make a node a worker', 'is already a worker', { desiredRole: NodeRole.WORKER }),
  {
    name: 'remove',
    aliases: ['rm'],
    args: '<node...>',
    summary: 'Remove a worker that is down',
    examples: ['node rm node-2', 'node rm --force node-2'],
    flags: [flag('-f, --force', 'remove it even if it is running')],
    run: (context, args, flags) =>
      context.forEach(args, async (reference) => {
        const { id } = await find(context, 'node', reference);
        await context.control.removeNode({ nodeId: id, force: flags.on('force') });
      }),
  },
];
