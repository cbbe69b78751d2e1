import { EntryType, type Message, MessageType } from '../../api/raftpb.js';
import type { Log } from './log.js';
import { majorityOf, NO_BYTES, totalSize } from './messages.js';
import type { Outbox } from './outbox.js';
import { Progress } from './progress.js';

/** With one entry of any legal size on top, this stays under the 4 MiB that a stock manager accepts. */
const MAX_APPEND_BYTES = 1024 * 1024;
/** A follower that answers heartbeats but not appends for this long has lost one. */
const RESEND_TICKS = 3;
/** A follower that has been silent this long since its snapshot will be sent another, if it comes back. */
const KEEP_ENTRIES_TICKS = 300;
const ROUND_BYTES = 6;

/** One term of leadership: replication, the commit index, read rounds and transfer. */
export class Leader {
  readonly followers = new Map<string, Progress>();
  /** The member that leadership is being handed to. Nothing may be proposed meanwhile. */
  transferee: string | undefined;
  /** While set, only as many followers as make a majority get each entry at once. See send-pacer.ts. */
  sparing = false;
  #transferTicks = 0;
  /** How far our own disk has got. */
  #synced = 0;
  /** The last change of membership in the log. The next must wait until it is applied. */
  #changeIndex: number;
  #readRound = 0;
  #readWanted = false;

  constructor(
    private readonly id: string,
    private readonly term: number,
    private readonly log: Log,
    private readonly outbox: Outbox,
    voters: readonly string[],
  ) {
    this.#changeIndex = log.unappliedChangeUpTo(log.lastIndex);
    this.setVoters(voters);
    // Entries of earlier terms commit only beneath one of ours.
    this.propose(EntryType.EntryNormal, NO_BYTES);
  }

  /** The reads of this round and all before it may be served at the commit index that they saw. */
  get confirmedReadRound(): number {
    return this.#reachedByMajority(this.#readRound, (follower) => follower.readRound);
  }

  /** The entries after this index must stay in memory for followers that are getting a snapshot. */
  get neededAfter(): number {
    const active = [...this.followers.values()].filter(
      ({ snapshotIndex, ticksSinceHeard }) => snapshotIndex > 0 && ticksSinceHeard < KEEP_ENTRIES_TICKS,
    );
    return Math.min(this.log.lastIndex, ...active.map((follower) => follower.snapshotIndex));
  }

  /** How long it is since a majority was last heard from. */
  get ticksWithoutQuorum(): number {
    return -this.#reachedByMajority(0, (follower) => -follower.ticksSinceHeard);
  }

  propose(type: EntryType, data: Buffer): number {
    const index = this.log.lastIndex + 1;
    if (this.transferee) throw new Error('nothing may be proposed during a transfer of leadership');
    if (type !== EntryType.EntryNormal) {
      if (this.#changeIndex > this.log.applied) throw new Error('membership changes one member at a time');
      this.#changeIndex = index;
    }
    this.log.append({ Term: this.term, Index: index, Type: type, Data: data });
    this.outbox.sendOnceSynced(MessageType.MsgAppResp, this.id, { term: this.term, index });
    return index;
  }

  /** Returns the round that will confirm a read that arrives now. Reads share a round until it is sent. */
  requestRead(): number {
    this.#readWanted = true;
    return this.#readRound + 1;
  }

  transferTo(id: string): void {
    const follower = this.followers.get(id);
    if (!follower) return;
    this.transferee = id;
    this.#transferTicks = 0;
    this.#heartbeat(id, follower);
    this.#handOverIfCaughtUp(id, follower);
  }

  setVoters(voters: readonly string[]): void {
    for (const id of this.followers.keys()) if (!voters.includes(id)) this.followers.delete(id);
    for (const id of voters) {
      if (id !== this.id && !this.followers.has(id)) this.followers.set(id, new Progress(this.log.lastIndex + 1));
    }
    if (this.transferee && !this.followers.has(this.transferee)) this.transferee = undefined;
    this.#advanceCommit();
  }

  tick(heartbeatTicks: (id: string) => number, transferTicks: number): void {
    if (++this.#transferTicks >= transferTicks) this.transferee = undefined;
    for (const [id, follower] of this.followers) {
      follower.tick();
      if (follower.ticksSinceHeartbeat >= heartbeatTicks(id)) this.#heartbeat(id, follower);
    }
  }

  /** Sends what has built up since the last call, so that many proposals and reads share their messages. */
  flush(): void {
    for (const [id, follower] of this.followers) {
      if (this.#maySpare(id, follower)) continue;
      while (!follower.paused && (follower.state === 'probing' || follower.next <= this.log.lastIndex)) {
        if (!this.#append(id, follower)) break;
      }
    }
    if (this.#readWanted && this.confirmedReadRound === this.#readRound) {
      this.#readWanted = false;
      this.#readRound++;
      for (const [id, follower] of this.followers) this.#heartbeat(id, follower);
    }
  }

  /** Tells followers of a commit index that no append has carried to them. */
  announceCommit(): void {
    for (const [id, follower] of this.followers) {
      if (follower.sentCommit < Math.min(this.#publicCommit, follower.match)) this.#heartbeat(id, follower);
    }
  }

  /** Takes an answer of this term. */
  step(message: Message): void {
    if (message.from === this.id) {
      this.#synced = message.index;
      this.#advanceCommit();
      return;
    }
    const follower = this.followers.get(message.from);
    if (!follower || message.index > this.log.lastIndex) return;
    follower.ticksSinceHeard = 0;
    if (message.type === MessageType.MsgHeartbeatResp) {
      this.#heartbeatAnswered(message, follower);
    } else if (message.reject) {
      follower.rejected(message.index, message.rejectHint);
    } else {
      follower.acknowledged(message.index);
      this.#advanceCommit();
    }
    this.#handOverIfCaughtUp(message.from, follower);
  }

  /**
   * A removed member stops as soon as it sees its removal committed. If we then crashed before we had recorded
   * that ourselves, we would wait for its vote for ever. So followers hear of a change only once we have applied it.
   */
  get #publicCommit(): number {
    const { commit, applied } = this.log;
    return this.#changeIndex > applied ? Math.min(commit, this.#changeIndex - 1) : commit;
  }

  #heartbeatAnswered({ from, context }: Message, follower: Progress): void {
    if (context.length === ROUND_BYTES) {
      follower.readRound = Math.max(follower.readRound, context.readUIntBE(0, ROUND_BYTES));
    }
    if (follower.match === this.log.lastIndex || follower.ticksWaiting < RESEND_TICKS) return;
    if (follower.state === 'probing') follower.probe();
    if (follower.state !== 'streaming') return;
    // An empty append is acknowledged if its predecessors arrived, and rejected if they did not.
    follower.ticksWaiting = 0;
    const index = follower.next - 1;
    const logTerm = this.log.termAt(index);
    if (logTerm === undefined) follower.probe();
    else this.outbox.send(MessageType.MsgApp, from, { term: this.term, index, logTerm, commit: this.#publicCommit });
  }

  #append(to: string, follower: Progress): boolean {
    const index = follower.next - 1;
    const logTerm = this.log.termAt(index);
    if (logTerm === undefined) {
      if (follower.ticksSinceHeard > 0) return false;
      follower.awaitSnapshot(this.log.applied);
      this.outbox.send(MessageType.MsgSnap, to, { term: this.term });
      return false;
    }
    const entries = this.log.from(follower.next, MAX_APPEND_BYTES);
    const commit = this.#publicCommit;
    this.outbox.send(MessageType.MsgApp, to, { term: this.term, index, logTerm, entries, commit });
    follower.sent(entries.length, totalSize(entries));
    follower.sentCommit = Math.min(commit, index + entries.length);
    return true;
  }

  #heartbeat(to: string, follower: Progress): void {
    // A heartbeat names no entry, so its commit index must stay within what the follower is known to share.
    const commit = Math.min(this.#publicCommit, follower.match);
    let context = NO_BYTES;
    if (follower.readRound < this.#readRound) {
      context = Buffer.allocUnsafe(ROUND_BYTES);
      context.writeUIntBE(this.#readRound, 0, ROUND_BYTES);
    }
    this.outbox.send(MessageType.MsgHeartbeat, to, { term: this.term, commit, context });
    follower.ticksSinceHeartbeat = 0;
    follower.sentCommit = Math.max(follower.sentCommit, commit);
  }

  /** Repeated on every answer, since the transferee ignores it while it has a change of membership to apply. */
  #handOverIfCaughtUp(id: string, follower: Progress): void {
    if (id === this.transferee && follower.match === this.log.lastIndex) {
      this.outbox.send(MessageType.MsgTimeoutNow, id, { term: this.term });
    }
  }

  #advanceCommit(): void {
    const index = this.#reachedByMajority(this.#synced, (follower) => follower.match);
    if (index <= this.log.commit || this.log.termAt(index) !== this.term) return;
    this.log.commitTo(index);
    // Our own disk may have been the last to finish, so more followers may have the entry than it takes.
    let wanted = majorityOf(this.followers.size + 1) - 1;
    for (const follower of this.followers.values()) if (follower.needed && follower.match >= index) wanted--;
    for (const follower of this.followers.values()) {
      follower.needed = follower.match >= index && (follower.needed || wanted-- > 0);
    }
  }

  #maySpare(id: string, follower: Progress): boolean {
    return this.sparing && !follower.needed && follower.state === 'streaming' && id !== this.transferee;
  }

  #reachedByMajority(own: number, of: (follower: Progress) => number): number {
    const values = [own];
    for (const follower of this.followers.values()) values.push(of(follower));
    return values.sort((a, b) => b - a)[majorityOf(values.length) - 1] as number;
  }
}
