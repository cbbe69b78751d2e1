import { type Entry, EntryType, type Message, type MessageType } from '../../api/raftpb.js';

/** The Raft ID that stands for no member. */
export const NOBODY = '0';
export const NO_BYTES: Buffer = Buffer.alloc(0);

/** Marks a vote that the leader asked for, which voters grant in spite of its lease. The text is etcd's. */
export const TRANSFER_CONTEXT: Buffer = Buffer.from('CampaignTransfer');

const NO_ENTRIES: Entry[] = [];
const NO_RESPONSES: Message[] = [];

export type MessageFields = Partial<Omit<Message, 'type' | 'from' | 'to'>>;

export function newMessage(type: MessageType, from: string, to: string, fields: MessageFields): Message {
  return {
    type,
    to,
    from,
    term: fields.term ?? 0,
    logTerm: fields.logTerm ?? 0,
    index: fields.index ?? 0,
    entries: fields.entries ?? NO_ENTRIES,
    commit: fields.commit ?? 0,
    vote: NOBODY,
    snapshot: fields.snapshot,
    reject: fields.reject ?? false,
    rejectHint: fields.rejectHint ?? 0,
    context: fields.context ?? NO_BYTES,
    responses: NO_RESPONSES,
  };
}

/** The most that an entry's other fields take on the wire. */
const ENTRY_OVERHEAD = 32;

export function sizeOf(entry: Entry): number {
  return entry.Data.length + ENTRY_OVERHEAD;
}

export function totalSize(entries: readonly Entry[]): number {
  return entries.reduce((sum, entry) => sum + sizeOf(entry), 0);
}

export function changesMembership(entry: Entry): boolean {
  return entry.Type !== EntryType.EntryNormal;
}

export function majorityOf(voters: number): number {
  return (voters >> 1) + 1;
}
