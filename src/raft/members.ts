// The managers as one of them sees them, and what follows from that.
import type { Member } from '../api/replication.js';
import type { RaftMember } from '../api/swarmkit.js';
import { majorityOf } from './core/messages.js';
import type { Replica } from './replica.js';

export function describeMembers({ core, peers, diskFull }: Replica, members: readonly RaftMember[]): Member[] {
  return members.map(({ raftId, nodeId, addr }) => {
    const link = peers.get(raftId);
    const self = raftId === core.id;
    return {
      raftId,
      nodeId,
      address: addr,
      leader: raftId === core.leaderId,
      reachable: self ? !diskFull : (link?.reachable ?? false),
      implementation: self ? 'starling' : (link?.implementation ?? 'unknown'),
      ...(link?.splitOff && { splitOff: true }),
    };
  });
}

export function whyNotRemove(members: readonly Member[], nodeId: string): string | undefined {
  const rest = members.filter((member) => member.nodeId !== nodeId);
  if (rest.length === members.length) return undefined;
  if (rest.length === 0) return 'it is the last manager';
  const missing = rest.filter(({ reachable }) => !reachable);
  if (rest.length - missing.length >= majorityOf(rest.length)) return undefined;
  return `the others would have no quorum, since ${missing.length} of ${rest.length} cannot be reached: ${list(missing)}`;
}

export function whyNoLeader(replica: Replica | undefined, members: readonly Member[]): string {
  if (!replica) return 'this manager is not part of the quorum yet';
  if (replica.diskFull) return `this manager has stepped aside until its disk has room (${replica.options.folder})`;
  const missing = members.filter(({ reachable }) => !reachable);
  const needed = majorityOf(members.length);
  if (members.length - missing.length >= needed) return 'the managers are electing a leader: try again in a moment';
  const named = list(missing, ({ raftId }) => {
    const link = replica.peers.get(raftId);
    if (link?.splitOff) return ', which has left for a cluster of its own';
    return link?.diskFull ? ', whose disk is full' : '';
  });
  return (
    `The swarm does not have a leader: it needs ${needed} of its ${members.length} managers, and cannot reach ${named}. ` +
    'Bring them back, or start one manager with --force-new-cluster'
  );
}

function list(members: readonly Member[], remark: (member: Member) => string = () => ''): string {
  return members.map((member) => `${member.nodeId} (${member.address}${remark(member)})`).join(', ');
}
