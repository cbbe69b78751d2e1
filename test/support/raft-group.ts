// Raft cores with the least that drives them. The test decides when each message arrives and each write is synced.
import { EntryType, MessageType } from '../../src/api/raftpb.js';
import { Raft } from '../../src/raft/core/raft.js';

const TIMING = { heartbeat: () => 1, election: () => 10, quorum: () => 10 };

export class Node {
  /** The write that is on its way to the disk. */
  write;

  constructor(group, id, voters) {
    this.group = group;
    this.id = id;
    this.disk = { state: { term: 0, vote: '0', commit: 0 }, base: { index: 0, term: 0 }, voters, entries: [] };
    this.restart();
  }

  restart() {
    this.write = undefined;
    this.core = new Raft(this.id, this.disk, this.group.timing, this.group.fraction);
  }

  /** Applies, starts a write and sends, as one pass of the real loop does. */
  pass() {
    const { core, group } = this;
    const blocked = this.#apply();
    this.write ??= core.takeWrite(blocked);
    for (const message of core.takeMessages()) {
      if (message.type === MessageType.MsgSnap) {
        const index = core.log.applied;
        const metadata = { index, term: core.log.termAt(index), confState: { voters: core.voters } };
        message.snapshot = { metadata };
        core.leader?.followers.get(message.to)?.snapshotSent(index);
      }
      group.inFlight.push(message);
    }
  }

  /** The write reaches the disk. Unless `confirmed`, the core never hears of it. */
  sync(confirmed = true) {
    const { write, disk, core } = this;
    if (!write) return;
    if (write.snapshot) {
      const { index, term, confState } = write.snapshot.metadata;
      Object.assign(disk, { base: { index, term }, voters: confState.voters, entries: [] });
      core.log.applied = index;
    }
    const first = write.entries[0]?.Index ?? Number.POSITIVE_INFINITY;
    disk.entries = [...disk.entries.filter(({ Index }) => Index < first), ...write.entries];
    disk.state = write.state;
    this.write = undefined;
    if (confirmed) core.synced(write);
  }

  /** Snapshots what is applied, if all of that is on disk. */
  compact() {
    const { core, disk } = this;
    const index = core.log.applied;
    const term = core.log.termAt(index);
    if (this.write || term === undefined || disk.entries.find(({ Index }) => Index === index)?.Term !== term) return;
    Object.assign(disk, { base: { index, term }, voters: core.voters });
    disk.entries = disk.entries.filter(({ Index }) => Index > index);
    core.log.compactTo(index);
  }

  propose(text) {
    return this.core.leader.propose(EntryType.EntryNormal, Buffer.from(text));
  }

  /** `+4` adds member 4, and `-4` removes it. */
  change(text) {
    return this.core.leader.propose(EntryType.EntryConfChange, Buffer.from(text));
  }

  /** Returns whether it waits for the commit index to be saved. */
  #apply() {
    const { core } = this;
    const { log } = core;
    for (let entry = log.entryAt(log.applied + 1); entry?.Index <= log.commit; entry = log.entryAt(log.applied + 1)) {
      const change = entry.Type === EntryType.EntryConfChange ? entry.Data.toString() : undefined;
      if (change && entry.Index > core.savedCommit) return true;
      log.applied = entry.Index;
      this.group.onApply?.(this, entry);
      if (!change) continue;
      const others = core.voters.filter((id) => id !== change.slice(1));
      core.setVoters(change[0] === '+' ? [...others, change.slice(1)] : others);
    }
    return false;
  }
}

export class Group {
  inFlight = [];

  /** Members 1 to `voters` vote from the start. The others wait to be added. */
  constructor(size, voters, fraction, timing = TIMING) {
    const ids = Array.from({ length: size }, (_, i) => String(i + 1));
    this.fraction = fraction;
    this.timing = timing;
    this.nodes = ids.map((id) => new Node(this, id, ids.slice(0, voters)));
  }

  node(id) {
    return this.nodes[Number(id) - 1];
  }
}
