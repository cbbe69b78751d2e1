// The commands that act on the node behind the socket, and not on its cluster.
import { LocalNodeDefinition, type LocalState } from '../../api/starling.js';
import { type Command, type Flag, flag } from '../command.js';
import type { Context } from '../context.js';
import { CliError, Exit, usageError } from '../errors.js';
import type { Flags } from '../flags.js';
import { readHidden } from '../input.js';
import { FORMAT_FLAG, printJson, wantsJson } from '../listing.js';
import { toJson } from '../output/json.js';
import { details } from '../output/layout.js';

const ADDRESS_FLAGS: readonly Flag[] = [
  flag('--listen-addr <host:port>', "where to listen (default: swarmd's --listen-remote-api)"),
  flag('--advertise-addr <host:port>', 'where other nodes reach it'),
];

const addresses = (flags: Flags): { listenAddr: string; advertiseAddr: string } => ({
  listenAddr: flags.text('listen-addr') ?? '',
  advertiseAddr: flags.text('advertise-addr') ?? '',
});

const local = (context: Context) => context.client(LocalNodeDefinition);
const roleOf = (state: LocalState): string => (state.isManager ? 'manager' : 'worker');

export const membershipCommands: readonly Command[] = [
  {
    name: 'status',
    summary: "Show this node's place in the cluster, even if it is locked or a worker",
    examples: ['cluster status'],
    flags: [FORMAT_FLAG],
    async run(context, _, flags) {
      const state = await local(context).getState({});
      if (wantsJson(flags)) return printJson(context, toJson(state, []));
      context.printAll(
        details([
          ['State', state.state],
          ['Error', state.error],
          ['Node ID', state.nodeId],
          ['Role', state.nodeId && roleOf(state)],
          ['Managers', state.managers.map(({ addr }) => addr).join(', ')],
        ]),
      );
    },
  },
  {
    name: 'init',
    summary: 'Found a cluster on a node that stands by',
    examples: ['cluster init --advertise-addr 192.0.2.1:2377', 'cluster init --force-new-cluster'],
    flags: [
      ...ADDRESS_FLAGS,
      flag('--force-new-cluster', 'go on alone from what this manager has, after quorum was lost'),
    ],
    async run(context, _, flags) {
      const state = await local(context).init({ ...addresses(flags), forceNewCluster: flags.on('force-new-cluster') });
      context.print(`Node ${state.nodeId} is now the only manager.`);
    },
  },
  {
    name: 'join',
    args: '<address...>',
    summary: 'Join a node that stands by to a cluster',
    examples: ['cluster join --token SWMTKN-1-… 192.0.2.1:2377'],
    flags: [flag('--token <token>', 'a join token'), ...ADDRESS_FLAGS],
    async run(context, remoteAddrs, flags) {
      const token = flags.text('token');
      if (!token) throw usageError('--token is missing: `swarmctl cluster join-token worker` on a manager prints it');
      const state = await local(context).join({ ...addresses(flags), remoteAddrs, token });
      context.print(`This node joined the cluster as a ${roleOf(state)}.`);
    },
  },
  {
    name: 'leave',
    summary: 'Take this node out of its cluster, and remove its containers and state',
    examples: ['cluster leave'],
    flags: [flag('-f, --force', 'leave even as a manager, without being demoted first')],
    async run(context, _, flags) {
      await local(context).leave({ force: flags.on('force') });
      context.print('This node left the cluster.');
    },
  },
  {
    name: 'unlock',
    summary: 'Unlock this manager. The key is read from standard input',
    examples: ['cluster unlock', 'cluster unlock < unlock.key'],
    async run(context) {
      const { state } = await local(context).getState({});
      if (state !== 'locked') throw new CliError(`this node is not locked: it is ${state}`, Exit.Conflict);
      await local(context).unlock({ key: (await readHidden(context.io, 'Unlock key: ')).trim() });
      context.print('This manager is unlocked.');
    },
  },
];
