import fc from 'fast-check';
import { expect, test } from 'vitest';
import { KEYS, probingHosts } from '../../../../test/support/probes.js';
import { seal, unseal } from './datagrams.js';
import { MISSES_UNTIL_SILENT, PROBES_PER_ROUND } from './prober.js';

function pair() {
  const net = probingHosts(['a', 'b']);
  const [a, b] = net.hosts.values();
  return { net, a, b, seen: () => a.prober.peer('b') };
}

test('a peer is silent after four probes without an answer, and back with the first answer', () => {
  const { net, b, seen } = pair();
  net.rounds(1);
  b.cut = true;
  net.rounds(MISSES_UNTIL_SILENT);
  expect(seen().silent).toBe(false);
  net.rounds(1);
  expect(seen().silent).toBe(true);
  b.cut = false;
  net.rounds(1);
  expect(seen().silent).toBe(false);
});

test('a peer that has never answered is never silent', () => {
  const { net, b, seen } = pair();
  b.answers = false;
  net.rounds(100);
  expect([seen().silent, seen().hostStatus]).toEqual([false, undefined]);
});

test('with no leader to judge it, such a peer is silent too, until there is one', () => {
  const { net, a, b, seen } = pair();
  [a.leaderless, b.cut] = [true, true];
  net.rounds(MISSES_UNTIL_SILENT + 1);
  expect(seen().silent).toBe(true);
  a.leaderless = false;
  net.rounds(1);
  expect(seen().silent).toBe(false);
});

test("a replayed probe does not draw the asker's news away from it", () => {
  const { net, b, seen } = pair();
  net.rounds(1);
  b.responder.receive(
    seal(KEYS[1], { kind: 'probe', from: 'a', to: 'b', run: 'run-a'.padEnd(25, '0'), round: 1 }),
    () => {},
  );
  b.brief({ out: ['t'] });
  expect(seen().hostStatus).toEqual({ out: ['t'] });
});

test('a replayed answer keeps no dead peer alive', () => {
  const { net, a, b, seen } = pair();
  net.rounds(1);
  b.cut = true;
  for (let i = 0; i <= MISSES_UNTIL_SILENT; i++) {
    a.prober.receive(a.lastAnswer);
    net.rounds(1);
  }
  expect(seen().silent).toBe(true);
});

test('nodes one rotation of the keys apart hear each other, and other keys are not heard', () => {
  const { net, a, b, seen } = pair();
  b.keys = [...KEYS.slice(1), Buffer.alloc(32, 4)];
  net.rounds(10);
  expect([seen().hostStatus, b.prober.peer('a').hostStatus]).toEqual([{ doubted: [] }, { doubted: [] }]);
  const answer = { kind: 'answer', from: 'b', to: 'a', run: 'run-a'.padEnd(25, '0'), round: 99, edition: 1 };
  a.prober.receive(seal(Buffer.alloc(32, 9), { ...answer, hostStatus: { ended: ['t'] } }));
  expect(seen().ended.size).toBe(0);
  a.prober.receive(seal(KEYS[1], { ...answer, hostStatus: { ended: ['t'] } }));
  expect(seen().ended.size).toBe(1);
});

test('news is told at once, and a host without its swarmd still tells of a dead container', () => {
  const { net, b, seen } = pair();
  Object.assign(b, { pids: { t: 7 }, alive: new Set([7]) });
  net.rounds(1);
  b.brief({ out: ['u'] });
  expect(seen().hostStatus).toEqual({ out: ['u'] });
  b.stopped = true;
  b.alive.clear();
  net.rounds(10);
  expect(seen()).toMatchObject({ silent: false, hostStatus: { gone: ['t'], unattended: true } });
});

test('a swarmd that returns, and has yet to look at its containers, brings no dead one back', () => {
  const { net, b, seen } = pair();
  b.pids = { t: 7 };
  net.rounds(1);
  b.pids = {};
  net.rounds(1);
  expect([b.responder.dead, seen().hostStatus.gone]).toEqual([['t'], ['t']]);
  b.brief({ ended: ['t'] });
  expect([b.responder.dead, seen().hostStatus]).toEqual([[], { ended: ['t'] }]);
});

test('among 100 hosts each sends a bounded number of probes, and all find a dead one in a second and a half', () => {
  const net = probingHosts(Array.from({ length: 100 }, (_, i) => `n${i}`));
  net.rounds(4);
  net.datagrams = 0;
  net.rounds(1);
  expect(net.datagrams).toBe(100 * 2 * PROBES_PER_ROUND);
  net.hosts.get('n7').cut = true;
  net.rounds(6);
  const others = [...net.hosts.values()].filter(({ cut }) => !cut);
  expect(others.filter(({ prober }) => !prober.peer('n7').silent).length).toBe(0);
  expect(others.filter(({ prober }) => prober.peer('n8')?.silent).length).toBe(0);
});

test('no datagram breaks the reader, signed or not', () => {
  const numRuns = Number(process.env.FUZZ_RUNS ?? 300);
  const head = { kind: 'answer', from: 'b', to: 'a', run: 'run-a'.padEnd(25, '0'), round: 5, edition: 1 };
  const hostStatus = fc.oneof(
    fc.jsonValue(),
    fc.dictionary(fc.constantFrom('ended', 'out', 'doubted'), fc.jsonValue()),
  );
  fc.assert(
    fc.property(fc.uint8Array(), fc.jsonValue(), hostStatus, (bytes, value, hostStatus) => {
      const { a, b } = pair();
      expect(unseal(KEYS, Buffer.from(bytes))).toBeUndefined();
      for (const message of [value, { ...head, hostStatus }]) {
        a.prober.receive(seal(KEYS[0], message));
        b.responder.receive(seal(KEYS[0], message), () => expect.unreachable());
      }
    }),
    { seed: 1, numRuns },
  );
});
