// Expiring tokens for people. The cluster keeps only their hashes.

import { createHash } from 'node:crypto';
import { type Binding, bind } from '../api/calls.js';
import { ApiError, alreadyExists, Code, invalidArgument, notFound, resourceExhausted } from '../api/errors.js';
import { TOKEN_ROLES, type TokenRole } from '../api/rpcs.js';
import {
  type AccessToken,
  AccessTokensDefinition,
  type CreateAccessTokenRequest,
  type CreateAccessTokenResponse,
  StoredAccessToken,
} from '../api/starling.js';
import { formatDuration, toMillis, toTimestamp } from '../api/time.js';
import { isoTime } from '../ca/certificate.js';
import { HOUR_MS } from '../ca/signing.js';
import { sameSecret } from '../ca/tokens.js';
import { Records } from '../model/records.js';
import type { View } from '../model/view.js';
import { newId } from '../runtime/random.js';
import type { Term } from '../store/term.js';

const FORMAT = 1;
const DAY_MS = 24 * HOUR_MS;
const DEFAULT_LIFETIME_MS = 30 * DAY_MS;
const MAX_LIFETIME_MS = 366 * DAY_MS;
/** For this long an expired token is still listed, and its holder is told why it fails. */
const KEEP_EXPIRED_MS = 7 * DAY_MS;
export const MAX_TOKENS = 1000;
const NAME = /^[a-zA-Z0-9][\w.@-]{0,63}$/;
/** The name is part of the secret, so that checking one is a single look-up. */
const SECRET = /^SWMAPI-1-([\w.@-]{1,64})-[0-9a-z]{50}$/;

export const ACCESS_TOKENS = new Records('starling.access-token', 'StoredAccessToken', StoredAccessToken);

const hashOf = (secret: string): Buffer => createHash('sha256').update(secret).digest();
const isRole = (role: string): role is TokenRole => (TOKEN_ROLES as readonly string[]).includes(role);

export interface Holder {
  readonly name: string;
  readonly role: TokenRole;
  readonly expiresAt: number;
}

/** Throws Unauthenticated. Only the holder of a real token learns more than that it is not valid. */
export function authenticate(view: View, secret: string, now: number): Holder {
  const name = SECRET.exec(secret)?.[1];
  const { format, token, hash = '' } = (name ? ACCESS_TOKENS.get(view, name) : undefined) ?? {};
  if (!sameSecret(hashOf(secret), hash) || format !== FORMAT || !token || !isRole(token.role)) {
    throw new ApiError(Code.Unauthenticated, 'the access token is not valid: make one with `swarmctl token create`');
  }
  const expiresAt = toMillis(token.expiresAt);
  if (expiresAt <= now) throw new ApiError(Code.Unauthenticated, `the access token expired on ${isoTime(expiresAt)}`);
  return { name: token.name, role: token.role, expiresAt };
}

function create(
  { head, runtime }: Term,
  { name, role, lifetime }: CreateAccessTokenRequest,
): Promise<CreateAccessTokenResponse> {
  const { random } = runtime;
  const ms = toMillis(lifetime, DEFAULT_LIFETIME_MS);
  if (!NAME.test(name)) {
    throw invalidArgument("a token's name is 1 to 64 letters, digits and . _ @ -, and starts with a letter or a digit");
  }
  if (!isRole(role)) throw invalidArgument(`a token's role is one of ${TOKEN_ROLES.join(', ')}`);
  if (ms <= 0 || ms > MAX_LIFETIME_MS) {
    throw invalidArgument(`a token lasts for more than 0s, and at most ${formatDuration(MAX_LIFETIME_MS)}`);
  }
  const secret = `SWMAPI-1-${name}-${newId(random)}${newId(random)}`;
  return head.transact((tx) => {
    const replaced = ACCESS_TOKENS.resource(tx, name);
    for (const resource of ACCESS_TOKENS.all(tx)) {
      const expiresAt = toMillis(ACCESS_TOKENS.valueOf(resource).token?.expiresAt);
      if (resource === replaced && expiresAt > tx.now) throw alreadyExists(`access token ${name} already exists`);
      if (resource !== replaced && expiresAt + KEEP_EXPIRED_MS <= tx.now) tx.remove('resource', resource.id);
    }
    if (!replaced && ACCESS_TOKENS.all(tx).length >= MAX_TOKENS) {
      throw resourceExhausted(`a cluster has at most ${MAX_TOKENS} access tokens: remove one first`);
    }
    const token = { name, role, createdAt: toTimestamp(tx.now), expiresAt: toTimestamp(tx.now + ms) };
    ACCESS_TOKENS.put(tx, random, name, { format: FORMAT, token, hash: hashOf(secret) });
    return { token, secret };
  });
}

export function accessTokenService(term: Term): Binding {
  const { head, store } = term;
  return bind(AccessTokensDefinition, {
    createAccessToken: async (request) => create(term, request),
    async listAccessTokens() {
      await head.barrier();
      const tokens = ACCESS_TOKENS.all(store.committed).flatMap(
        (each): AccessToken | [] => ACCESS_TOKENS.valueOf(each).token ?? [],
      );
      return { tokens: tokens.sort((a, b) => a.name.localeCompare(b.name)) };
    },
    removeAccessToken: ({ name }) =>
      head.transact((tx) => {
        const resource = ACCESS_TOKENS.resource(tx, name);
        if (!resource) throw notFound(`access token ${name.slice(0, 64)} not found`);
        tx.remove('resource', resource.id);
        return {};
      }),
  });
}
