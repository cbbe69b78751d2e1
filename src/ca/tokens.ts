// Join tokens and unlock keys, in Docker's formats.
import { createHash, timingSafeEqual } from 'node:crypto';
import { invalidArgument } from '../api/errors.js';
import { type Cluster, type JoinTokens, NodeRole } from '../api/swarmkit.js';
import type { Random } from '../runtime/random.js';
import { MANAGER } from './certificate.js';

const sha256 = (data: Buffer | string): Buffer => createHash('sha256').update(data).digest();
const base36 = (bytes: Buffer, digits: number): string =>
  BigInt(`0x${bytes.toString('hex')}`)
    .toString(36)
    .padStart(digits, '0');

/** Of the root's exact PEM bytes, as it appears in a token. */
export const rootDigest = (root: Buffer): string => base36(sha256(root), 50);

/** As it appears in the Cluster object. */
export const rootHash = (root: Buffer): string => `sha256:${sha256(root).toString('hex')}`;

export function newJoinToken(random: Random, root: Buffer, fips = false): string {
  return `SWMTKN-${fips ? '2-1' : '1'}-${rootDigest(root)}-${base36(random.bytes(16), 25)}`;
}

export function newJoinTokens(random: Random, root: Buffer, fips = false): JoinTokens {
  return { worker: newJoinToken(random, root, fips), manager: newJoinToken(random, root, fips) };
}

export interface JoinToken {
  readonly rootDigest: string;
  readonly fips: boolean;
}

/** Its error never quotes the token. */
export function parseJoinToken(token: string): JoinToken {
  const match = /^SWMTKN-(1|2-0|2-1)-([0-9a-z]{50})-[0-9a-z]{25}$/.exec(token);
  if (!match) {
    throw invalidArgument('invalid join token: expected SWMTKN-1-, 50 letters and digits, a dash, and 25 more');
  }
  return { rootDigest: match[2] as string, fips: match[1] === '2-1' };
}

/** In constant time. Hashing first hides the lengths too. */
export function sameSecret(a: Buffer | string, b: Buffer | string): boolean {
  return timingSafeEqual(sha256(a), sha256(b));
}

export function roleOfToken(tokens: JoinTokens | undefined, token: string): NodeRole | undefined {
  if (!tokens || token === '') return undefined;
  const [manager, worker] = [sameSecret(token, tokens.manager), sameSecret(token, tokens.worker)];
  return manager ? NodeRole.MANAGER : worker ? NodeRole.WORKER : undefined;
}

export const UNLOCK_KEY_BYTES = 32;

export function formatUnlockKey(key: Buffer): string {
  return `SWMKEY-1-${key.toString('base64').replace(/=+$/, '')}`;
}

export function parseUnlockKey(text: string): Buffer {
  const encoded = /^SWMKEY-1-([A-Za-z0-9+/]{43})$/.exec(text.trim())?.[1];
  if (!encoded) throw invalidArgument('invalid key string: an unlock key is SWMKEY-1- and 43 more characters');
  return Buffer.from(encoded, 'base64');
}

/** Undefined while autolock is off. */
export function unlockKeyOf(cluster: Cluster): Buffer | undefined {
  if (!cluster.spec?.encryptionConfig?.autoLockManagers) return undefined;
  return cluster.unlockKeys.find(({ subsystem }) => subsystem === MANAGER)?.key;
}
