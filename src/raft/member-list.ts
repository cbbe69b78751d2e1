// Who the members are, as the log says. It is replicated state, and travels in snapshots beside the store.
import { ConfChange, ConfChangeType, ConfState, type Entry, EntryType } from '../api/raftpb.js';
import { ClusterSnapshot, RaftMember } from '../api/swarmkit.js';
import { BinaryReader, BinaryWriter, encode } from '../api/wire.js';
import type { Position } from './core/log.js';
import { NO_BYTES } from './core/messages.js';
import type { ReadSnapshot, SnapshotImage } from './storage/snapshot-file.js';

/** The fields of a docker.swarmkit.v1.Snapshot. */
const [VERSION_TAG, MEMBERSHIP_TAG, STORE_TAG] = [8, 18, 26];

/** Immutable: applying a change makes a new one. */
export class MemberList {
  constructor(
    readonly members: readonly RaftMember[] = [],
    /** These IDs never return. */
    readonly removed: ReadonlySet<string> = new Set(),
  ) {}

  /** The member list in a snapshot, and its StoreSnapshot. */
  static unpack({ metadata, data }: ReadSnapshot): { memberList: MemberList; store: Buffer } {
    const reader = new BinaryReader(data);
    let membership = ClusterSnapshot.create();
    let store = NO_BYTES;
    while (reader.pos < reader.len) {
      const tag = reader.uint32();
      if (tag === MEMBERSHIP_TAG) membership = ClusterSnapshot.decode(reader.bytes());
      else if (tag === STORE_TAG) store = reader.bytes();
      else if (tag !== VERSION_TAG) reader.skip(tag & 7);
      else if (reader.uint32() !== 0) throw new Error('the snapshot has a version that this manager cannot read');
    }
    // Stock's list can run ahead of the snapshot's index. The voters never do.
    const members = (metadata.confState?.voters ?? []).map(
      (raftId) => membership.members.find((member) => member.raftId === raftId) ?? RaftMember.create({ raftId }),
    );
    return { memberList: new MemberList(members, new Set(membership.removed)), store };
  }

  get voters(): string[] {
    return this.members.map(({ raftId }) => raftId);
  }

  get(raftId: string): RaftMember | undefined {
    return this.members.find((member) => member.raftId === raftId);
  }

  ofNode(nodeId: string): RaftMember | undefined {
    return this.members.find((member) => member.nodeId === nodeId);
  }

  pack(position: Position, store: readonly Buffer[]): SnapshotImage {
    const writer = new BinaryWriter().uint32(MEMBERSHIP_TAG).fork();
    ClusterSnapshot.encode({ members: [...this.members], removed: [...this.removed] }, writer).join();
    const heading = writer
      .uint32(STORE_TAG)
      .uint32(store.reduce((sum, { length }) => sum + length, 0))
      .finish();
    return {
      metadata: { ...position, confState: ConfState.create({ voters: this.voters }) },
      parts: [heading, ...store],
    };
  }

  after(entry: Entry): MemberList {
    if (entry.Type !== EntryType.EntryConfChange) throw new Error(`entry ${entry.Index} is of an unknown type`);
    const { type, nodeId: raftId, context } = ConfChange.decode(entry.Data);
    const known = this.get(raftId);
    if (type === ConfChangeType.ConfChangeRemoveNode) {
      const members = this.members.filter((member) => member !== known);
      return new MemberList(members, new Set([...this.removed, raftId]));
    }
    const member = { ...RaftMember.decode(context), raftId };
    if (type === ConfChangeType.ConfChangeAddNode && !known && !this.removed.has(raftId)) {
      return new MemberList([...this.members, member], this.removed);
    }
    if (type !== ConfChangeType.ConfChangeUpdateNode) return this;
    const members = this.members.map((other) => (other === known ? member : other));
    return new MemberList(members, this.removed);
  }
}

/** The data of a log entry that changes the member list. */
export function encodeChange(index: number, type: ConfChangeType, member: RaftMember): Buffer {
  const context = type === ConfChangeType.ConfChangeRemoveNode ? NO_BYTES : encode(RaftMember, member);
  return encode(ConfChange, { id: String(index), type, nodeId: member.raftId, context });
}
