import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Code } from '../api/errors.js';
import { Node, Placement } from '../api/swarmkit.js';
import { meetsConstraints, parseConstraint } from './constraints.js';

const node = Node.fromPartial({
  id: 'n1',
  role: 1,
  spec: { annotations: { labels: { Zone: 'East 1' } } },
  status: { addr: '10.0.0.7' },
  description: {
    hostname: 'web-1',
    platform: { os: 'linux', architecture: 'x86_64' },
    engine: { labels: { os: 'deb' } },
  },
});
const RUNS = { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 500) };

test.each([
  ['node.id==n1', true],
  [' NODE.Hostname == WEB-1 ', true],
  ['node.role!=manager', false],
  ['node.platform.os==linux', true],
  ['node.platform.arch==x86_64', true],
  ['node.labels.Zone==east 1', true],
  ['node.labels.zone==east 1', false],
  ['node.labels.absent!=x', true],
  ['node.labels.constructor==x', false],
  ['engine.labels.os==deb', true],
  ['node.ip==10.0.0.7', true],
  ['node.ip!=10.0.0.0/24', false],
  ['node.ip==2001:db8::/32', false],
  ['node.ip!=10.0.0.0/33', false],
  ['node.nothing!=x', false],
])('%s is %s', (text, expected) => {
  expect(parseConstraint(text).matches(node)).toBe(expected);
});

test.each([
  ['node.role=manager', 'expected one operator'],
  ['==x', "key '' is invalid"],
  ['node.role==', "value '' is invalid"],
  ['node.role=="manager"', `value '"manager"' is invalid`],
])('%s is refused', (text, message) => {
  expect(() => parseConstraint(text)).toThrow(message);
});

test('a stored constraint that does not parse is ignored, as by stock Swarm', () => {
  expect(meetsConstraints(Placement.fromPartial({ constraints: ['nonsense'] }), node)).toBe(true);
});

test('any text gives a constraint that answers, or InvalidArgument', () => {
  const piece = fc.oneof(
    fc.string({ unit: 'binary' }),
    fc.constantFrom('node.ip', 'node.labels.', '==', '!=', '/', '8'),
  );
  const address = fc.tuple(fc.oneof(fc.ipV4(), fc.ipV6()), fc.nat(200)).map(([ip, bits]) => `node.ip==${ip}/${bits}`);
  const property = fc.property(
    fc.oneof(
      fc.array(piece).map((pieces) => pieces.join('')),
      address,
    ),
    (text) => {
      let constraint;
      try {
        constraint = parseConstraint(text);
      } catch (error) {
        return error.code === Code.InvalidArgument;
      }
      return [node, Node.fromPartial({})].every((each) => typeof constraint.matches(each) === 'boolean');
    },
  );
  fc.assert(property, RUNS);
});

test('== holds for the label itself in any case and spacing, and != is its opposite', () => {
  const word = fc.stringMatching(/^[a-zA-Z0-9][\w.-]{0,8}$/);
  const property = fc.property(word, word, word, fc.constantFrom('', ' ', '\t'), (key, value, other, gap) => {
    const labelled = Node.fromPartial({ spec: { annotations: { labels: { [key]: value } } } });
    const holds = (operator, text) =>
      parseConstraint(`${gap}node.labels.${key}${gap}${operator}${gap}${text}`).matches(labelled);
    expect(holds('==', value.toUpperCase())).toBe(true);
    expect(holds('==', other)).toBe(other.toLowerCase() === value.toLowerCase());
    expect(holds('!=', other)).toBe(!holds('==', other));
  });
  fc.assert(property, RUNS);
});
