// Getting a place in an existing quorum. A Raft ID that has ever voted must never start again with an empty log.
import type { Channel } from '../api/calls.js';
import { ApiError, Code, hasCode, messageOf } from '../api/errors.js';
import { HardState } from '../api/raftpb.js';
import { type RaftGreeting, RaftJoinWish } from '../api/starling.js';
import { ControlDefinition, JoinRequest, type RaftMember, RaftMembershipDefinition } from '../api/swarmkit.js';
import { encode } from '../api/wire.js';
import { NOBODY } from './core/messages.js';
import { MemberList } from './member-list.js';
import { newRaftId } from './raft-id.js';
import type { Start } from './replica.js';
import { ORIGIN } from './starting.js';
import type { Storage } from './storage/storage.js';
import type { RaftOptions } from './types.js';

const CALL_TIMEOUT_MS = 20_000;
/** What a stock leader answers when the member is gone already. */
const ALREADY_GONE = /membership: (member not found|node was removed)/;

export interface Joined extends Start {
  /** The members as the leader gave them, which the log will confirm. */
  readonly expected: readonly RaftMember[] | undefined;
}

/** The Raft ID that one of our managers asks for, in a field that stock ignores. */
export function wishIn(request: JoinRequest): string | undefined {
  const { raftId } = RaftJoinWish.decode(encode(JoinRequest, request));
  return raftId === NOBODY ? undefined : raftId;
}

export class Joiner {
  /** From managers that take us for a member, by the Raft ID that they address. */
  readonly #greetings = new Map<string, RaftGreeting>();

  constructor(
    private readonly options: RaftOptions,
    private readonly storage: Storage,
    private readonly signal: AbortSignal,
  ) {}

  greeted(greeting: RaftGreeting): void {
    this.#greetings.set(greeting.to, greeting);
  }

  async join(channel: Channel): Promise<Joined> {
    const { options, storage } = this;
    let wish = await storage.unusedRaftId();
    if (wish === undefined) {
      await this.#leaveFormerPlace(channel);
      wish = newRaftId(options.runtime.random, new MemberList());
      await storage.markBlank(wish);
    }
    const { raftId, members } = await this.#ask(channel, wish);
    const peers = members
      .filter((member) => member.raftId !== raftId)
      .map((member) => ({ raftId: member.raftId, address: member.addr, implementation: 'unknown' as const }));
    const state = HardState.create();
    await storage.checkpoint({ identity: { raftId, peers }, state, entries: [] });
    const expected = members.some((member) => member.raftId === raftId) ? members : undefined;
    return { raftId, memberList: new MemberList(), saved: { state, base: ORIGIN, voters: [], entries: [] }, expected };
  }

  async #ask(channel: Channel, wish: string): Promise<{ raftId: string; members: readonly RaftMember[] }> {
    const fields = [encode(JoinRequest, { addr: this.options.address }), encode(RaftJoinWish, { raftId: wish })];
    try {
      return await channel.client(RaftMembershipDefinition).join(JoinRequest.decode(Buffer.concat(fields)), this.#call);
    } catch (error) {
      // If an earlier attempt got us in and we never heard, there may be no leader to ask until we start to vote.
      const greeting = this.#greetings.get(wish);
      if (!greeting) throw error;
      return { raftId: wish, members: [{ raftId: greeting.from, nodeId: '', addr: greeting.address }] };
    }
  }

  /** A stock leader would give a node that is still a member its old Raft ID back. */
  async #leaveFormerPlace(channel: Channel): Promise<void> {
    const { nodeId, runtime } = this.options;
    let { raftId } = this.storage;
    try {
      raftId ??= (await channel.client(ControlDefinition).getNode({ nodeId }, this.#call)).node?.managerStatus?.raftId;
    } catch (error) {
      if (!hasCode(error, Code.NotFound, Code.Unimplemented)) throw error;
    }
    if (raftId === undefined || raftId === NOBODY) return;
    runtime.log.warn({ raftId }, 'this manager has lost its log, so it gives up its Raft ID and joins under a new one');
    try {
      await channel.client(RaftMembershipDefinition).leave({ node: { raftId, nodeId, addr: '' } }, this.#call);
    } catch (error) {
      if (ALREADY_GONE.test(messageOf(error))) return;
      const code = error instanceof ApiError ? error.code : Code.Unknown;
      throw new ApiError(code, `this manager cannot be rebuilt until the others have a quorum: ${messageOf(error)}`);
    }
  }

  get #call(): { timeoutMs: number; signal: AbortSignal } {
    return { timeoutMs: CALL_TIMEOUT_MS, signal: this.signal };
  }
}
