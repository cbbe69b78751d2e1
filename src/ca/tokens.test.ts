import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { seededRandom } from '../../test/support/runtime.js';
import { Code } from '../api/errors.js';
import { NodeRole } from '../api/swarmkit.js';
import { formatUnlockKey, newJoinToken, newJoinTokens, parseJoinToken, parseUnlockKey, roleOfToken } from './tokens.js';

const runs = { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 500) };
const bytes = (limits = {}) => fc.uint8Array(limits).map((array) => Buffer.from(array));
const fromBase36 = (text) => [...text].reduce((sum, digit) => sum * 36n + BigInt(Number.parseInt(digit, 36)), 0n);
const tokens = newJoinTokens(seededRandom(1), Buffer.from('root'));

test('a token has a fixed length and pins the SHA-256 of the root, whatever zeros lead', () => {
  const property = fc.property(bytes(), bytes({ minLength: 16, maxLength: 16 }), fc.boolean(), (root, secret, fips) => {
    const token = newJoinToken({ bytes: () => secret }, root, fips);
    const parsed = parseJoinToken(token);
    expect(token).toHaveLength(fips ? 87 : 85);
    expect(parsed.fips).toBe(fips);
    expect(fromBase36(parsed.rootDigest)).toBe(BigInt(`0x${createHash('sha256').update(root).digest('hex')}`));
    expect(fromBase36(token.slice(-25))).toBe(BigInt(`0x${secret.toString('hex')}`));
  });
  fc.assert(property, { ...runs, examples: [[Buffer.from('286'), Buffer.alloc(16), false]] });
});

const edited = (text) =>
  fc
    .tuple(fc.nat(text.length), fc.nat(3), fc.string({ unit: 'binary', maxLength: 3 }))
    .map(([at, cut, insert]) => text.slice(0, at) + insert + text.slice(at + cut))
    .filter((other) => other !== text);

test('only the exact token gives a role', () => {
  expect(roleOfToken(tokens, tokens.worker)).toBe(NodeRole.WORKER);
  expect(roleOfToken(tokens, tokens.manager)).toBe(NodeRole.MANAGER);
  expect(roleOfToken({ worker: '', manager: '' }, '')).toBeUndefined();
  fc.assert(
    fc.property(edited(tokens.manager), (token) => roleOfToken(tokens, token) === undefined),
    runs,
  );
});

test.each([
  ['join token', parseJoinToken, tokens.worker],
  ['unlock key', parseUnlockKey, formatUnlockKey(seededRandom(2).bytes(32))],
])('a malformed %s is an InvalidArgument that does not quote it', (_, parse, good) => {
  const property = fc.property(fc.oneof(edited(good), fc.string({ unit: 'binary' })), (text) => {
    try {
      parse(text);
    } catch (error) {
      return error.code === Code.InvalidArgument && !error.message.includes(good.slice(-20, -10));
    }
    return text.trim().length === good.length;
  });
  fc.assert(property, runs);
});

test('an unlock key survives being shown, and pasted with a line end', () => {
  const property = fc.property(bytes({ minLength: 32, maxLength: 32 }), (key) =>
    parseUnlockKey(`${formatUnlockKey(key)}\r\n`).equals(key),
  );
  fc.assert(property, runs);
});
