import type { Random } from '../runtime/random.js';
import { NOBODY } from './core/messages.js';
import type { MemberList } from './member-list.js';

/** 63 random bits, in decimal, that no member has ever had. The wish is granted if it is such an ID. */
export function newRaftId(random: Random, memberList: MemberList, wish = NOBODY): string {
  for (let raftId = wish; ; raftId = String(random.bytes(8).readBigUInt64BE() >> 1n)) {
    if (raftId !== NOBODY && !memberList.get(raftId) && !memberList.removed.has(raftId)) return raftId;
  }
}
