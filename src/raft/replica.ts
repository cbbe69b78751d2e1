// A running member: the loop that joins the core to the disk, the network, the clock and the state machine.
import { messageOf } from '../api/errors.js';
import { type Message, MessageType } from '../api/raftpb.js';
import type { Timer } from '../runtime/clock.js';
import { childController, Listeners } from '../runtime/signals.js';
import { deferred } from '../runtime/waiting.js';
import { Applier } from './applier.js';
import { Compactor } from './compactor.js';
import { newMessage } from './core/messages.js';
import { LostEntries, Raft, type SavedState } from './core/raft.js';
import { RaftLeadership } from './leadership.js';
import type { MemberList } from './member-list.js';
import { RemovalJudge } from './removal-judge.js';
import { Saver } from './saver.js';
import { SendPacer } from './send-pacer.js';
import { SlowLeaderDetector } from './slow-leader.js';
import type { Storage } from './storage/storage.js';
import { bestSuccessor } from './successor.js';
import { TICK_MS, timingOf } from './timing.js';
import { Peers } from './transport/peers.js';
import { sendSnapshot } from './transport/snapshot-transfer.js';
import type { Ending, RaftOptions } from './types.js';

/** A quiet log gets one more record, so that damage to its last entries cannot pass for a torn write. */
const SAVE_COMMIT_AFTER_TICKS = 5;

/** The state machine and the member list are as of `saved.base`. */
export interface Start {
  readonly raftId: string;
  readonly saved: SavedState;
  readonly memberList: MemberList;
}

export class Replica {
  readonly core: Raft;
  readonly peers: Peers;
  /** Called after each pass of the loop. */
  readonly afterPass = new Listeners();
  /** Present while the state machine may write. */
  leadership: RaftLeadership | undefined;
  /** Counts the changes to the member list and to what the links know. */
  revision = 0;
  readonly #life = childController();
  readonly signal: AbortSignal = this.#life.signal;
  readonly #ending = deferred<Ending>();
  readonly #applier: Applier;
  readonly #saver: Saver;
  readonly #compactor: Compactor;
  readonly #slowLeader: SlowLeaderDetector;
  readonly #pacer: SendPacer;
  readonly #removal: RemovalJudge = new RemovalJudge(this);
  #scheduled = false;
  #ticker: Timer;
  #lastCommit = 0;
  #lastIndex = 0;
  #ticksSinceCommit = 0;

  constructor(
    readonly options: RaftOptions,
    storage: Storage,
    { raftId, saved, memberList }: Start,
  ) {
    const { runtime, machine } = options;
    const { signal, wake } = this;
    const events = {
      changed: () => this.#peersChanged(),
      broken: (id: string) => this.#linkBroken(id),
      removed: () => this.#removal.look(0),
    };
    this.peers = new Peers({ ...options, raftId, events, signal });
    const core = new Raft(raftId, saved, timingOf(options, this.peers), () => runtime.random.fraction());
    this.core = core;
    const applier = new Applier(runtime.clock, core, machine, memberList, {
      wake,
      memberListChanged: (before) => this.#memberListChanged(before),
    });
    const saver = new Saver(
      options,
      core,
      storage,
      {
        wake,
        diskFull: (full) => this.#diskFull(full),
        checkpointed: (index) => this.#compactor.checkpointed(index),
        received: (snapshot) => {
          runtime.log.info(
            { index: snapshot.metadata.index, bytes: snapshot.data.length },
            'got a snapshot from the leader',
          );
          applier.restore(snapshot).catch((error) => this.#fail(error));
        },
        failed: (error) => this.#fail(error),
      },
      signal,
    );
    this.#applier = applier;
    this.#saver = saver;
    this.#compactor = new Compactor(options, { core, storage, applier, saver, signal, wake });
    this.#slowLeader = new SlowLeaderDetector(core, this.peers, options.probePort);
    this.#pacer = new SendPacer(runtime.clock, core, wake);
    for (const peer of storage.peers) {
      const link = this.peers.meet(peer.raftId, peer.address, peer.implementation);
      if (peer.splitOff) link?.markSplitOff();
    }
    this.#memberListChanged(undefined);
    this.#ticker = runtime.clock.after(TICK_MS, () => this.#tick());
  }

  get memberList(): MemberList {
    return this.#applier.memberList;
  }

  get diskFull(): boolean {
    return this.core.benched;
  }

  /** Resolves once the replica has stopped and no longer touches the disk. */
  get ended(): Promise<Ending> {
    return this.#ending.promise;
  }

  /** Asks for a pass of the loop. All that happens before the current task ends shares one. */
  readonly wake = (): void => {
    if (this.#scheduled) return;
    this.#scheduled = true;
    queueMicrotask(() => {
      this.#scheduled = false;
      this.#guard(() => this.#pass());
    });
  };

  receive(message: Message): void {
    const { core } = this;
    // With no room for entries or votes, all that is left to follow is who leads.
    if (message.to !== core.id || (this.diskFull && message.type !== MessageType.MsgHeartbeat)) return;
    this.#guard(() => {
      core.step(message);
      if (core.idleTicks === 0 && message.from === core.leaderId) this.#slowLeader.heardLeader();
      this.wake();
    });
  }

  /** Resolves after the first pass of the loop that leaves the condition true. Rejects if the replica ends. */
  until(condition: () => boolean): Promise<void> {
    const waiting = childController(this.signal);
    return new Promise((resolve, reject) => {
      const check = (): void => {
        if (!condition()) return;
        resolve();
        waiting.abort();
      };
      if (waiting.signal.aborted) reject(this.signal.reason);
      waiting.signal.addEventListener('abort', () => reject(this.signal.reason));
      this.afterPass.add(check, waiting.signal);
      this.wake();
    });
  }

  endLeadership(): void {
    const { leadership } = this;
    this.leadership = undefined;
    leadership?.end();
  }

  end(ending: Ending): void {
    if (this.signal.aborted) return;
    this.#life.abort(new Error(ending.message));
    this.#ticker.cancel();
    this.#pacer.stop();
    this.core.stepDown();
    this.endLeadership();
    void Promise.allSettled([this.#compactor.finish(), this.#saver.finish()]).then(() => this.#ending.resolve(ending));
  }

  #pass(): void {
    const { core } = this;
    const { log } = core;
    if (core.voters.length === 1 && core.voters[0] === core.id && !core.election) core.campaign();
    // A follower's answer takes longer than a leader's own disk, so the leader lets new entries leave first. A
    // follower starts its disk first, and applies older entries meanwhile.
    const sendsFirst = Boolean(core.leader?.followers.size) && log.lastIndex !== this.#lastIndex;
    if (sendsFirst) this.options.runtime.clock.defer(this.wake);
    else this.#saver.run(false);
    this.#applier.run();
    if (this.signal.aborted) return;
    const quiet = this.#ticksSinceCommit >= SAVE_COMMIT_AFTER_TICKS && log.commit === this.#lastCommit;
    if (!sendsFirst) this.#saver.run(this.#applier.needsCommitSaved || (quiet && log.commit > core.savedCommit));
    for (const message of core.takeMessages()) if (!this.diskFull) this.#send(message);
    this.#noteProgress();
    this.#followLeadership();
    this.leadership?.settle();
    this.#compactor.run();
    this.afterPass.emit();
  }

  #followLeadership(): void {
    const { leader, log } = this.core;
    if (this.leadership && this.leadership.leader !== leader) this.endLeadership();
    if (this.leadership || !leader || leader.transferee || log.applied < log.lastIndex) return;
    this.options.runtime.log.info({ term: this.core.term }, 'this manager is the leader');
    this.leadership = new RaftLeadership(leader, log, this.wake, () => this.#stepDown());
    this.options.machine.lead(this.leadership);
  }

  #noteProgress(): void {
    const { commit, lastIndex } = this.core.log;
    if (commit !== this.#lastCommit) this.#ticksSinceCommit = 0;
    if (commit !== this.#lastCommit || lastIndex !== this.#lastIndex) this.#pacer.keepGoing();
    this.#lastCommit = commit;
    this.#lastIndex = lastIndex;
  }

  /** Each tick is timed from the last, so a stall of this process counts as one tick however long it was. */
  #tick(): void {
    this.#ticker = this.options.runtime.clock.after(TICK_MS, () => this.#tick());
    this.#ticksSinceCommit++;
    this.#guard(() => {
      for (const link of this.peers.all()) link.tick();
      this.#slowLeader.tick();
      this.core.tick();
      this.#removal.look(1);
      this.wake();
    });
  }

  #send(message: Message): void {
    const link = this.peers.get(message.to);
    if (message.type === MessageType.MsgSnap) void this.#sendSnapshot(message);
    else if (link) link.send(message);
    else void this.peers.resolve(message.to);
  }

  async #sendSnapshot(message: Message): Promise<void> {
    const { clock, log } = this.options.runtime;
    const follower = this.core.leader?.followers.get(message.to);
    const { channel, address } = this.peers.get(message.to) ?? {};
    let sent: number | undefined;
    try {
      if (follower && channel) {
        const image = await this.#applier.capture();
        await sendSnapshot(clock, channel, message, image, this.signal);
        sent = image.metadata.index;
        log.info({ address, index: sent }, 'sent a snapshot to a manager that was far behind');
      }
    } catch (error) {
      log.warn({ address, cause: messageOf(error) }, 'could not send a snapshot, and will try again');
    }
    follower?.snapshotSent(sent);
  }

  #memberListChanged(before: MemberList | undefined): void {
    const { memberList } = this;
    this.peers.forget((raftId) => memberList.removed.has(raftId));
    for (const { raftId, addr } of memberList.members) {
      if (addr !== '' && addr !== before?.get(raftId)?.addr) this.peers.meet(raftId, addr);
    }
    this.#peersChanged();
  }

  #peersChanged(): void {
    this.revision++;
    this.#saver.rememberPeers(this.peers.known());
    this.wake();
  }

  #linkBroken(raftId: string): void {
    const follower = this.core.leader?.followers.get(raftId);
    if (follower?.state === 'streaming') follower.probe();
  }

  #diskFull(full: boolean): void {
    const { core } = this;
    const { runtime, folder } = this.options;
    if (full) runtime.log.error({ folder }, 'the disk is full: this manager steps aside until there is room');
    else runtime.log.info('the disk has room again: this manager is back in the quorum');
    const successor = full ? bestSuccessor(this) : undefined;
    if (successor) this.#send(newMessage(MessageType.MsgTimeoutNow, core.id, successor, { term: core.term }));
    core.benched = full;
    this.revision++;
    this.#stepDown();
  }

  #stepDown(): void {
    const { core } = this;
    this.#guard(() => {
      if (core.leader || core.election) core.stepDown();
      this.wake();
    });
  }

  /** The right to write must end in the same step in which the core stops leading. */
  #guard(step: () => void): void {
    if (this.signal.aborted) return;
    try {
      step();
      if (this.leadership && this.leadership.leader !== this.core.leader) this.endLeadership();
    } catch (error) {
      this.#fail(error);
    }
  }

  #fail(err: unknown): void {
    if (this.signal.aborted) return;
    this.options.runtime.log.error({ err }, 'replication cannot go on');
    if (err instanceof LostEntries) {
      this.end({ reason: 'damaged', message: `the log in ${this.options.folder} is damaged: ${err.message}` });
    } else {
      this.end({ reason: 'failed', message: `replication failed: ${messageOf(err)}` });
    }
  }
}
