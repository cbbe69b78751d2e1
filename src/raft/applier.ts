import type { StateMachine } from '../api/replication.js';
import type { Clock } from '../runtime/clock.js';
import { SLICE_MS } from '../runtime/waiting.js';
import { changesMembership } from './core/messages.js';
import type { Raft } from './core/raft.js';
import { MemberList } from './member-list.js';
import type { ReadSnapshot, SnapshotImage } from './storage/snapshot-file.js';

export interface ApplierEvents {
  wake(): void;
  memberListChanged(before: MemberList): void;
}

/** Brings the state machine and the member list up to the commit index. */
export class Applier {
  /** The next entry changes membership, and waits until the disk says that it is committed. */
  needsCommitSaved = false;
  #resting = false;
  #restored = Promise.resolve();

  constructor(
    private readonly clock: Clock,
    private readonly core: Raft,
    private readonly machine: StateMachine,
    public memberList: MemberList,
    private readonly events: ApplierEvents,
  ) {}

  get restoring(): boolean {
    return this.core.log.applied < this.core.log.baseIndex;
  }

  /** Works for one slice of time, and wakes the loop again if there is more. */
  run(): void {
    const { core, clock } = this;
    const { log } = core;
    this.needsCommitSaved = false;
    if (this.#resting || log.applied >= log.commit) return;
    const deadline = clock.monotonic() + SLICE_MS;
    for (let entry = log.entryAt(log.applied + 1); entry && entry.Index <= log.commit; ) {
      const change = changesMembership(entry);
      if (change && entry.Index > core.savedCommit) {
        // Otherwise a restart could bring back a member that has already been told to go.
        this.needsCommitSaved = true;
        return;
      }
      log.applied = entry.Index;
      this.machine.apply(entry.Index, change || entry.Data.length === 0 ? undefined : entry.Data);
      if (change) {
        const memberList = this.memberList.after(entry);
        core.setVoters(memberList.voters);
        this.#adopt(memberList);
      }
      entry = log.entryAt(log.applied + 1);
      if (log.applied < log.commit && clock.monotonic() > deadline) {
        this.#rest();
        return;
      }
    }
  }

  /** Takes a leader's snapshot, once it is on disk. */
  restore(snapshot: ReadSnapshot): Promise<void> {
    this.#restored = this.#restored.then(async () => {
      const { memberList, store } = MemberList.unpack(snapshot);
      await this.machine.restore(snapshot.metadata.index, store);
      this.core.log.applied = snapshot.metadata.index;
      this.#adopt(memberList);
      this.events.wake();
    });
    return this.#restored;
  }

  /** A snapshot of what is applied now. Not while `restoring`. */
  async capture(): Promise<SnapshotImage> {
    const { memberList } = this;
    const { log } = this.core;
    const position = { index: log.applied, term: log.termAt(log.applied) as number };
    return memberList.pack(position, await this.machine.snapshot());
  }

  #adopt(memberList: MemberList): void {
    const before = this.memberList;
    this.memberList = memberList;
    this.events.memberListChanged(before);
  }

  #rest(): void {
    this.#resting = true;
    this.clock.defer(() => {
      this.#resting = false;
      this.events.wake();
    });
  }
}
