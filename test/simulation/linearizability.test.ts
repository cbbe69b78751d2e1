import fc from 'fast-check';
import { expect, test } from 'vitest';
import { whyNotLinearizable } from '../support/linearizability.js';

const read = (start, end, value) => ({ start, end, read: value });
const swap = (start, end, from, to, outcome = 'swapped') => ({ start, end, from, to, outcome });

test.each([
  ['a stale read', [swap(1, 2, 'a', 'b'), read(3, 4, 'a'), read(5, 6, 'b')], 'a was replaced by 2'],
  ['a lost write', [swap(1, 2, 'a', 'b'), read(9, 10, 'a')], 'a was replaced by 2'],
  ['two leaders', [swap(1, 4, 'a', 'b'), swap(2, 3, 'a', 'c'), read(5, 6, 'c')], 'both b and c'],
  [
    'a read that goes back',
    [swap(1, 9, 'a', 'b'), read(2, 3, 'b'), read(4, 5, 'a'), read(10, 11, 'b')],
    'replaced by 3',
  ],
  ['a refused write that took effect', [swap(1, 2, 'a', 'b', 'refused'), read(3, 4, 'b')], 'no chain of swaps'],
  ['a refusal without a cause', [swap(1, 2, 'a', 'b', 'refused'), read(3, 4, 'a')], 'never replaced'],
])('the checker catches %s', (_, history, reason) => {
  expect(whyNotLinearizable(history, 'a')).toContain(reason);
});

/** The definition itself: tries every order. */
function someOrderExplains(pending, value) {
  const endOf = ({ outcome, end }) => (outcome === 'unknown' ? Infinity : end);
  if (pending.every(({ outcome }) => outcome === 'unknown')) return true;
  return pending.some((next) => {
    const rest = pending.filter((other) => other !== next);
    if (rest.some((other) => endOf(other) < next.start)) return false;
    if ('read' in next) return next.read === value && someOrderExplains(rest, value);
    if (next.outcome === 'refused') return next.from !== value && someOrderExplains(rest, value);
    return next.from === value && someOrderExplains(rest, next.to);
  });
}

test('the checker agrees with a search of every order', () => {
  const step = fc.record({
    start: fc.nat(8),
    length: fc.nat(4),
    back: fc.nat(2),
    outcome: fc.constantFrom(undefined, 'swapped', 'swapped', 'refused', 'unknown'),
  });
  const verdicts = { true: 0, false: 0 };
  const property = fc.property(fc.array(step, { maxLength: 4 }), fc.nat(1), (steps, back) => {
    const values = ['initial'];
    const recent = (n) => values[Math.max(0, values.length - 1 - n)];
    const history = steps.flatMap(({ start, length, back, outcome }, i) => {
      const at = start + 3 * i;
      const seen = read(at, at + length, recent(back >> 1));
      if (!outcome) return [seen];
      if (outcome !== 'refused') values.push(`v${i}`);
      return [seen, swap(seen.end + 0.5, seen.end + 1 + length, seen.read, `v${i}`, outcome)];
    });
    history.push(read(100, 101, recent(back)));
    const expected = someOrderExplains(history, 'initial');
    verdicts[expected]++;
    expect(whyNotLinearizable(history, 'initial') === undefined).toBe(expected);
  });
  fc.assert(property, { seed: 1, numRuns: 3000 });
  expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan(300);
});
