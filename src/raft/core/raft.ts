// One member of an etcd-style Raft group, with no I/O. Messages and ticks go in. Writes, messages and committed
// entries come out. Membership changes when its entry is applied, which the caller reports with `setVoters`.
import { type Entry, type HardState, type Message, MessageType, type Snapshot } from '../../api/raftpb.js';
import { Election } from './election.js';
import { Leader } from './leader.js';
import { Log, type Position } from './log.js';
import { NO_BYTES, NOBODY, TRANSFER_CONTEXT } from './messages.js';
import { Outbox } from './outbox.js';

const { MsgApp, MsgAppResp, MsgHeartbeat, MsgHeartbeatResp, MsgSnap, MsgTimeoutNow } = MessageType;
const { MsgPreVote, MsgPreVoteResp, MsgVote, MsgVoteResp } = MessageType;

/** In ticks. Each is asked for when it is needed, so it may change. */
export interface Timing {
  heartbeat(to: string): number;
  /** A follower campaigns after one to one and a half of these without a leader, and grants no vote before one. */
  election(): number;
  /** A leader steps down after this long without a majority. */
  quorum(): number;
}

export interface SavedState {
  readonly state: HardState;
  /** The last entry of the snapshot, and the voters then. */
  readonly base: Position;
  readonly voters: readonly string[];
  readonly entries: readonly Entry[];
}

/** To be synced as a whole, and then passed to `synced`. */
export interface Write {
  readonly state: HardState;
  /** A leader's snapshot, which replaces all that came before. */
  readonly snapshot: Snapshot | undefined;
  readonly entries: Entry[];
  readonly promises: readonly Message[];
}

/** The leader knows that we acknowledged entries that we do not have. */
export class LostEntries extends Error {}

export class Raft {
  readonly log: Log;
  term: number;
  leaderId = NOBODY;
  /** Present while this member leads. */
  leader: Leader | undefined;
  election: Election | undefined;
  voters: readonly string[];
  /** Since the leader was last heard, or the last campaign began. */
  idleTicks = 0;
  /** Set while this member is unfit to lead. */
  benched = false;
  #vote: string;
  #jitter: number;
  /** What is on disk. */
  #saved: HardState;
  #unsavedSnapshot: Snapshot | undefined;
  #writing = false;
  readonly #outbox: Outbox;

  constructor(
    readonly id: string,
    saved: SavedState,
    private readonly timing: Timing,
    private readonly randomFraction: () => number,
  ) {
    this.log = new Log(saved.base, saved.entries, saved.state.commit);
    this.term = saved.state.term;
    this.voters = saved.voters;
    this.#vote = saved.state.vote;
    this.#saved = saved.state;
    this.#jitter = randomFraction();
    this.#outbox = new Outbox(id);
  }

  get savedCommit(): number {
    return this.#saved.commit;
  }

  tick(): void {
    if (this.leader) {
      this.leader.tick((id) => this.timing.heartbeat(id), this.timing.election());
      if (this.leader.ticksWithoutQuorum >= this.timing.quorum()) this.stepDown();
    } else if (++this.idleTicks > this.timing.election() * (1 + this.#jitter / 2)) {
      this.campaign();
    }
  }

  campaign(): void {
    if (this.#mayCampaign()) this.#canvass('pre-vote', NO_BYTES);
    else if (!this.leader) this.leaderId = NOBODY;
  }

  stepDown(): void {
    this.#follow(this.term, NOBODY);
  }

  setVoters(voters: readonly string[]): void {
    this.voters = voters;
    if (voters.includes(this.id)) this.leader?.setVoters(voters);
    else if (this.leader || this.election) this.stepDown();
  }

  step(message: Message): void {
    if (message.term < this.term) {
      this.#answerStale(message);
      return;
    }
    if (message.term > this.term && !this.#meetNewerTerm(message)) return;
    switch (message.type) {
      case MsgPreVote:
      case MsgVote:
        this.#answerCandidate(message);
        break;
      case MsgPreVoteResp:
      case MsgVoteResp:
        this.#countVote(message);
        break;
      case MsgApp:
      case MsgHeartbeat:
      case MsgSnap:
        this.#obeyLeader(message);
        break;
      case MsgAppResp:
      case MsgHeartbeatResp:
        this.leader?.step(message);
        break;
      case MsgTimeoutNow:
        if (!this.election && this.#mayCampaign()) this.#canvass('vote', TRANSFER_CONTEXT);
        break;
    }
  }

  /** A MsgSnap comes bare: attach a snapshot of the applied state, and tell the follower's `snapshotSent`. */
  takeMessages(): Message[] {
    this.leader?.flush();
    return this.#outbox.takeReady();
  }

  /**
   * All that has changed since the last write, once that is synced. The commit index alone is worth a write only
   * if `force` says so.
   */
  takeWrite(force = false): Write | undefined {
    if (this.#writing) return undefined;
    const state = { term: this.term, vote: this.#vote, commit: this.log.commit };
    const snapshot = this.#unsavedSnapshot;
    const entries = this.log.takeUnsaved();
    const promises = this.#outbox.takeHeld();
    if (force || snapshot || entries.length > 0 || state.term !== this.#saved.term || state.vote !== this.#saved.vote) {
      this.#unsavedSnapshot = undefined;
      this.#writing = true;
      return { state, snapshot, entries, promises };
    }
    this.#keep(promises);
    // Our own vote may have won an election, which has something to write.
    return promises.length > 0 ? this.takeWrite() : undefined;
  }

  synced({ state, promises }: Write): void {
    this.#writing = false;
    this.#saved = state;
    this.#keep(promises);
  }

  #keep(promises: readonly Message[]): void {
    for (const message of promises) {
      if (message.to === this.id) this.step(message);
      else this.#outbox.release(message);
    }
  }

  /** Votes are counted against our list of voters, so that list must not be behind what we know is committed. */
  #mayCampaign(): boolean {
    const { log } = this;
    if (this.leader || this.benched || !this.voters.includes(this.id) || log.applied < log.baseIndex) return false;
    return log.unappliedChangeUpTo(log.commit) === 0;
  }

  #follow(term: number, leaderId: string): void {
    if (term > this.term) this.#vote = NOBODY;
    this.term = term;
    this.leaderId = leaderId;
    this.leader = undefined;
    this.election = undefined;
    this.idleTicks = 0;
    this.#jitter = this.randomFraction();
  }

  #canvass(kind: Election['kind'], context: Buffer): void {
    const term = this.term + 1;
    this.#follow(kind === 'vote' ? term : this.term, NOBODY);
    if (kind === 'vote') this.#vote = this.id;
    this.election = new Election(kind);
    this.#outbox.sendOnceSynced(kind === 'vote' ? MsgVoteResp : MsgPreVoteResp, this.id, { term });
    const fields = { term, index: this.log.lastIndex, logTerm: this.log.lastTerm, context };
    for (const voter of this.voters) {
      if (voter !== this.id) this.#outbox.sendOnceSynced(kind === 'vote' ? MsgVote : MsgPreVote, voter, fields);
    }
  }

  #countVote({ type, from, term, reject }: Message): void {
    const { election } = this;
    if (election?.kind !== (type === MsgVoteResp ? 'vote' : 'pre-vote')) return;
    // A granted pre-vote names the term that was asked about. One that names ours answers an earlier round.
    if (type === MsgPreVoteResp && !reject && term !== this.term + 1) return;
    election.record(from, !reject);
    const outcome = election.outcome(this.voters);
    if (outcome === 'lost') this.stepDown();
    if (outcome !== 'won') return;
    if (election.kind === 'pre-vote') {
      this.#canvass('vote', NO_BYTES);
    } else {
      this.#follow(this.term, this.id);
      this.leader = new Leader(this.id, this.term, this.log, this.#outbox, this.voters);
    }
  }

  /** A sender that is behind learns our term from these, and steps down. */
  #answerStale({ type, from }: Message): void {
    const { term } = this;
    if (type === MsgApp || type === MsgHeartbeat) this.#outbox.sendOnceSynced(MsgAppResp, from, { term });
    if (type === MsgPreVote) this.#outbox.sendOnceSynced(MsgPreVoteResp, from, { term, reject: true });
  }

  /** Returns whether the message deserves to be handled. */
  #meetNewerTerm({ type, from, term, reject, context }: Message): boolean {
    if (type === MsgPreVote || type === MsgVote) {
      const leased = this.leaderId !== NOBODY && this.leaderId !== from && this.idleTicks < this.timing.election();
      if (leased && !context.equals(TRANSFER_CONTEXT)) return false;
    }
    if (type !== MsgPreVote && (type !== MsgPreVoteResp || reject)) this.#follow(term, NOBODY);
    return true;
  }

  #answerCandidate({ type, from, term, index, logTerm }: Message): void {
    const free = this.#vote === from || (this.#vote === NOBODY && this.leaderId === NOBODY) || term > this.term;
    const granted = free && this.log.isCoveredBy({ index, term: logTerm });
    if (granted && type === MsgVote) {
      this.#vote = from;
      this.idleTicks = 0;
    }
    // Two members that ask at the same moment would split the vote, so one of them gives way.
    const outranked = index !== this.log.lastIndex || from > this.id;
    if (granted && outranked && this.election?.kind === 'pre-vote') this.election = undefined;
    const answer = type === MsgVote ? MsgVoteResp : MsgPreVoteResp;
    this.#outbox.sendOnceSynced(answer, from, { term: granted ? term : this.term, reject: !granted });
  }

  #obeyLeader(message: Message): void {
    if (this.leader) throw new Error(`two leaders in term ${this.term}: ${this.id} and ${message.from}`);
    if (this.leaderId !== message.from) this.#follow(this.term, message.from);
    this.idleTicks = 0;
    if (message.type === MsgApp) this.#takeEntries(message);
    else if (message.type === MsgSnap) this.#takeSnapshot(message);
    else this.#takeHeartbeat(message);
  }

  #takeHeartbeat({ from, commit, context }: Message): void {
    const { log, term } = this;
    if (commit > log.lastIndex) {
      throw new LostEntries(`the log ends at entry ${log.lastIndex}, but this manager had acknowledged ${commit}`);
    }
    log.commitTo(commit);
    this.#outbox.send(MsgHeartbeatResp, from, { term, context });
  }

  #takeEntries({ from, index, logTerm, entries, commit }: Message): void {
    const { log, term } = this;
    if (entries.some((entry, i) => entry.Index !== index + i + 1)) return;
    if (index < log.commit) {
      this.#acknowledge(from, log.commit);
    } else if (log.termAt(index) === logTerm) {
      log.merge(entries);
      log.commitTo(Math.min(commit, index + entries.length));
      this.#acknowledge(from, index + entries.length);
    } else {
      this.#outbox.sendOnceSynced(MsgAppResp, from, { term, index, reject: true, rejectHint: log.lastIndex });
    }
  }

  #takeSnapshot({ from, snapshot }: Message): void {
    const { log } = this;
    if (!snapshot?.metadata?.confState) return;
    const { index, term, confState } = snapshot.metadata;
    if (log.termAt(index) === term) {
      log.commitTo(index);
    } else if (index > log.commit) {
      log.resetTo({ index, term });
      this.voters = confState.voters;
      this.#unsavedSnapshot = snapshot;
    }
    this.#acknowledge(from, log.commit);
  }

  #acknowledge(to: string, index: number): void {
    this.#outbox.sendOnceSynced(MsgAppResp, to, { term: this.term, index });
  }
}
