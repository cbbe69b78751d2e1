// Changes of membership, on the leader.

import type { Channel } from '../api/calls.js';
import { failedPrecondition, messageOf, unavailable } from '../api/errors.js';
import { ConfChangeType } from '../api/raftpb.js';
import type { Member } from '../api/replication.js';
import { HealthCheckResponse_ServingStatus, HealthDefinition, type RaftMember } from '../api/swarmkit.js';
import { Mutex } from '../runtime/mutex.js';
import { currentLeadership, handOver } from './handover.js';
import { encodeChange } from './member-list.js';
import { describeMembers, whyNotRemove } from './members.js';
import { newRaftId } from './raft-id.js';
import type { Replica } from './replica.js';

const HEALTH_TIMEOUT_MS = 5000;
const ROLL_CALL_MS = 2000;

export class Changes {
  readonly #changes = new Mutex();

  constructor(private readonly replica: Replica) {}

  /**
   * Adds a node, or moves the member that it already is. Returns its Raft ID. A node that wishes for an ID has no
   * log, so any other place that it held is taken from it.
   */
  async admit(nodeId: string, addr: string, signal: AbortSignal, wish?: string): Promise<string> {
    const { replica } = this;
    const { runtime, dial } = replica.options;
    currentLeadership(replica);
    if (nodeId !== replica.options.nodeId) await checkHealth(dial(addr), addr);
    const moved = replica.memberList.ofNode(nodeId);
    // Its own answer may be needed to commit its new address.
    if (moved) replica.peers.meet(moved.raftId, addr);
    return this.#inTurn(async () => {
      const former = replica.memberList.ofNode(nodeId);
      if (former && wish !== undefined && wish !== former.raftId) await this.#remove(former);
      const known = replica.memberList.ofNode(nodeId);
      const raftId = known?.raftId ?? newRaftId(runtime.random, replica.memberList, wish);
      if (known?.addr === addr) return raftId;
      if (!known) {
        await replica.options.checkNewcomer?.(nodeId, wish !== undefined, signal);
        // One that has given up would count against the quorum, and never answer.
        signal.throwIfAborted();
      }
      const type = known ? ConfChangeType.ConfChangeUpdateNode : ConfChangeType.ConfChangeAddNode;
      await this.#commit(type, { raftId, nodeId, addr });
      runtime.log.info({ nodeId, address: addr }, known ? 'a manager has moved' : 'a manager has joined');
      return raftId;
    });
  }

  /** Does nothing for one that is no member. */
  remove(raftId: string): Promise<void> {
    return this.#inTurn(async () => {
      const member = this.replica.memberList.get(raftId);
      if (member) await this.#remove(member);
    });
  }

  async #remove(member: RaftMember): Promise<void> {
    const { replica } = this;
    const reason = await whyNotRemoveNow(replica, member.nodeId);
    if (reason) throw failedPrecondition(`manager ${member.nodeId} cannot leave the quorum: ${reason}`);
    if (member.raftId === replica.core.id) {
      await handOver(replica);
      throw unavailable('this manager has handed over, and the new leader must remove it');
    }
    await this.#commit(ConfChangeType.ConfChangeRemoveNode, member);
    replica.options.runtime.log.info({ nodeId: member.nodeId }, 'a manager has left the quorum');
  }

  #inTurn<T>(change: () => Promise<T>): Promise<T> {
    return this.#changes.run(async () => {
      // The member list is current only if we really lead. This also keeps a change out of a log that has no majority.
      await currentLeadership(this.replica).barrier();
      return change();
    });
  }

  #commit(type: ConfChangeType, member: RaftMember): Promise<void> {
    const leadership = currentLeadership(this.replica);
    this.replica.options.machine.flush();
    return leadership.proposeChange(encodeChange(leadership.nextIndex(), type, member));
  }
}

/** A manager that has just lost power still looks reachable, so each must answer a heartbeat that is sent now. */
async function whyNotRemoveNow(replica: Replica, nodeId: string): Promise<string | undefined> {
  const { leader } = currentLeadership(replica);
  const { clock } = replica.options.runtime;
  const deadline = clock.monotonic() + ROLL_CALL_MS;
  const round = leader.requestRead();
  const members = (): Member[] => describeMembers(replica, replica.memberList.members);
  const present = (member: Member): Member => {
    const answered = (leader.followers.get(member.raftId)?.readRound ?? round) >= round;
    return { ...member, reachable: member.reachable && answered };
  };
  const reason = (): string | undefined => whyNotRemove(members().map(present), nodeId);
  await replica.until(() => !reason() || whyNotRemove(members(), nodeId) !== undefined || clock.monotonic() > deadline);
  return reason();
}

/** A member that cannot be reached would count against the quorum from its first moment. */
async function checkHealth(channel: Channel, address: string): Promise<void> {
  try {
    const { status } = await channel
      .client(HealthDefinition)
      .check({ service: 'Raft' }, { timeoutMs: HEALTH_TIMEOUT_MS });
    if (status !== HealthCheckResponse_ServingStatus.SERVING) throw new Error('it is not serving Raft');
  } catch (error) {
    throw failedPrecondition(
      `the leader cannot reach the manager at its advertised address ${address}: ${messageOf(error)}`,
    );
  } finally {
    channel.close();
  }
}
