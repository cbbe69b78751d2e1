// Decides whether to believe the peers who say that this member was removed. One that was given
// --force-new-cluster says so to all the others, also when they are a working quorum with newer writes.
import { majorityOf, NOBODY } from './core/messages.js';
import type { Raft } from './core/raft.js';
import type { MemberList } from './member-list.js';
import type { Link } from './transport/link.js';
import type { Peers } from './transport/peers.js';
import type { Ending, RaftOptions } from './types.js';

interface Accused {
  readonly core: Raft;
  readonly peers: Peers;
  readonly memberList: MemberList;
  readonly options: RaftOptions;
  end(ending: Ending): void;
}

/** Long enough for the links to the others to come up after a start. */
const PATIENCE_TICKS = 30;

export class RemovalJudge {
  #ticksWithMajority = 0;
  #ticksWithout = 0;

  constructor(private readonly replica: Accused) {}

  /** Call it whenever a peer says so, and on each tick. */
  look(ticks: 0 | 1): void {
    const { core, peers, memberList, options } = this.replica;
    // A joiner's log may not have reached its own entry.
    const voters = core.voters.includes(core.id) ? core.voters.filter((id) => id !== core.id) : undefined;
    const others = voters?.map((id) => peers.get(id)) ?? peers.all();
    const disowning = peers.all().filter((link) => link.disownsUs);
    if (disowning.length === 0) {
      this.#ticksWithMajority = this.#ticksWithout = 0;
      return;
    }
    const needed = majorityOf(others.length + 1);
    const rest = others.filter((link) => !link?.disownsUs);
    const hasMajority = rest.filter((link) => link?.channel).length + 1 >= needed;
    this.#ticksWithMajority = hasMajority && core.leaderId !== NOBODY ? this.#ticksWithMajority + ticks : 0;
    this.#ticksWithout = hasMajority ? 0 : this.#ticksWithout + ticks;
    const unrefuted = disowning.filter((link) => !link.splitOff);
    const isCertain = memberList.removed.has(core.id) || rest.length + 1 < needed;
    if (isCertain || (unrefuted.length > 0 && this.#ticksWithout >= PATIENCE_TICKS)) {
      this.replica.end({ reason: 'removed', message: 'this manager was removed from the quorum' });
    } else if (this.#ticksWithMajority >= PATIENCE_TICKS) {
      for (const link of unrefuted) refute(link, options);
    }
  }
}

/** The quorum has worked since that peer's word, so the word is false for good. */
function refute(link: Link, { runtime }: RaftOptions): void {
  runtime.log.error(
    { address: link.address },
    'that manager has left for a cluster of its own, as after --force-new-cluster, while this quorum works: stop it',
  );
  link.markSplitOff();
}
