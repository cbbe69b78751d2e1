import { expect, test } from 'vitest';
import { Group } from '../../../test/support/raft-group.js';
import { seededRandom } from '../../../test/support/runtime.js';

const SEEDS = Number(process.env.RAFT_SEEDS ?? 150);
const STEPS = 3000;

/** Far quicker than the seeded cipher, which only seeds it. */
function xorshift(seed) {
  let state = seededRandom(seed).bytes(4).readUInt32LE() | 1;
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
}

function run(seed, totals) {
  const fraction = xorshift(seed);
  const pick = (items) => items[Math.floor(fraction() * items.length)];
  // Short elections make rivals common, and a long quorum check lets a deposed leader linger.
  let election = pick([2, 4, 10]);
  const timing = { heartbeat: () => 1, election: () => election, quorum: () => 40 };
  const group = new Group(5, pick([1, 2, 3, 3, 5]), fraction, timing);
  const check = (holds, what) => {
    if (!holds) throw new Error(`seed ${seed}: ${what}`);
  };
  const committed = [];
  const leaders = new Map();
  let reads = [];
  let isolated = [];

  group.onApply = (_, entry) => {
    committed[entry.Index] ??= entry;
    const { Term, Data } = committed[entry.Index];
    check(Term === entry.Term && Data.equals(entry.Data), `two entries were applied at ${entry.Index}`);
  };
  const ready = ({ core: { leader, log, term } }) => leader && !leader.transferee && log.termAt(log.applied) === term;

  function pass(node) {
    node.pass();
    const { leader, term, log } = node.core;
    if (!leader) return;
    check((leaders.get(term) ?? leader) === leader, `two leaders in term ${term}`);
    leaders.set(term, leader);
    reads = reads.filter((read) => {
      if (read.leader !== leader || read.round > leader.confirmedReadRound) return true;
      check(log.commit >= read.mustSee, 'a stale read');
      totals.reads++;
      return false;
    });
  }

  function deliver(position, keep) {
    const message = keep ? group.inFlight[position] : group.inFlight.splice(position, 1)[0];
    if (!message || isolated.includes(message.to) !== isolated.includes(message.from)) return;
    if (message.snapshot) totals.snapshots++;
    group.node(message.to).core.step(message);
    pass(group.node(message.to));
  }

  function changeMembers(node) {
    const { voters, log } = node.core;
    const { id } = pick(group.nodes);
    if (id === node.id || log.unappliedChangeUpTo(log.lastIndex) > 0) return;
    node.change(voters.includes(id) ? `-${id}` : `+${id}`);
    totals.changes++;
  }

  const anywhere = () => Math.floor(fraction() * group.inFlight.length);
  const onLeader = (act) => () => {
    const node = pick(group.nodes.filter(ready));
    if (!node) return;
    act(node);
    pass(node);
  };
  const actions = [
    [300, () => deliver(0)],
    [60, () => deliver(anywhere())],
    [10, () => deliver(anywhere(), true)],
    [15, () => group.inFlight.splice(anywhere(), 1)],
    [250, (node) => node.sync()],
    [120, (node) => node.core.tick()],
    [8, (node) => node.core.campaign()],
    [10, (node) => node.compact()],
    [40, onLeader((node) => node.propose(String(fraction())))],
    [6, onLeader(changeMembers)],
    [2, onLeader((node) => node.core.leader.transferTo(pick(group.nodes).id))],
    [
      15,
      onLeader(({ core: { leader } }) =>
        reads.push({ leader, round: leader.requestRead(), mustSee: committed.length - 1 }),
      ),
    ],
    [2, onLeader(({ id }) => isolated.splice(0, isolated.length, id))],
    [4, () => (isolated = group.nodes.filter(() => fraction() < 0.3).map(({ id }) => id))],
    [
      6,
      (node) => {
        if (fraction() < 0.5) node.sync(false);
        node.restart();
      },
    ],
  ].flatMap(([weight, action]) => Array(weight).fill(action));

  for (let step = 0; step < STEPS; step++) {
    const node = pick(group.nodes);
    pick(actions)(node);
    pass(node);
  }

  // Once the faults stop, a leader must bring every voter up to all that was ever applied.
  isolated = [];
  election = 10;
  const level = (leader) =>
    leader?.core.voters.every((id) => group.node(id).core.log.applied === leader.core.log.lastIndex) &&
    leader.core.log.lastIndex >= committed.length - 1;
  for (let ticks = 0; !level(group.nodes.find(ready)); ticks++) {
    check(ticks < 500, 'no leader brought the group level');
    for (const node of group.nodes) node.core.tick();
    do {
      deliver(0);
      for (const node of group.nodes) {
        node.sync();
        pass(node);
      }
    } while (group.inFlight.length > 0);
  }
  totals.entries += committed.length;
  totals.terms += leaders.size;
}

test('under lost, late and doubled messages, crashes and changes of membership, the group stays one log', () => {
  const totals = { entries: 0, terms: 0, reads: 0, changes: 0, snapshots: 0 };
  for (let seed = 1; seed <= SEEDS; seed++) run(seed, totals);
  // Guards against a mix of faults so harsh that nothing happens.
  for (const [what, count] of Object.entries(totals)) expect(count, what).toBeGreaterThan(SEEDS);
});
