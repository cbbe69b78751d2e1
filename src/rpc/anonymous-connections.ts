// Connections to the remote port that show no certificate: strangers, and the holders of access tokens.
import type { TLSSocket } from 'node:tls';
import { ApiError, Code } from '../api/errors.js';
import { splitHostPort } from '../model/address.js';
import { onAbort } from '../runtime/signals.js';
import type { Identify } from './serving.js';
import { bearerIn } from './token-text.js';
import { closeSoon } from './trusted-connections.js';

const MAX_STRANGERS = 2048;
const MAX_STRANGERS_PER_HOST = 256;
/** A join takes three calls of at most five seconds each. */
const STRANGER_LIFETIME_MS = 60_000;

/** Connections with no valid certificate, which are few and short-lived. */
export class AnonymousConnections {
  readonly #perHost = new Map<string, number>();
  readonly #timers = new WeakMap<TLSSocket, NodeJS.Timeout>();
  #total = 0;

  /** It has shown a valid token, so it may stay. It still counts. */
  keep(socket: TLSSocket): void {
    clearTimeout(this.#timers.get(socket));
  }

  admit(socket: TLSSocket): boolean {
    const host = socket.remoteAddress ?? '';
    if (this.#total >= MAX_STRANGERS || (this.#perHost.get(host) ?? 0) >= MAX_STRANGERS_PER_HOST) return false;
    const timer = setTimeout(() => socket.destroy(), STRANGER_LIFETIME_MS);
    this.#timers.set(socket, timer);
    this.#count(host, 1);
    socket.once('close', () => {
      clearTimeout(timer);
      this.#count(host, -1);
    });
    return true;
  }

  #count(host: string, change: number): void {
    const count = (this.#perHost.get(host) ?? 0) + change;
    this.#total += change;
    if (count > 0) this.#perHost.set(host, count);
    else this.#perHost.delete(host);
  }
}

/** A connection is bound to the first valid token that it shows, and ends with it. */
export class TokenHolders {
  readonly #counted = new AnonymousConnections();

  constructor(private readonly door: { holdToken?(secret: string, host: string): AbortController }) {}

  /** Undefined if there is no room for the connection. */
  admit(socket: TLSSocket, address: string): Identify | undefined {
    if (!this.#counted.admit(socket)) return undefined;
    let bound: string | undefined;
    return (header) => {
      const bearer = bearerIn(header('authorization'));
      bound ??= this.#signIn(socket, address, bearer);
      if (bound !== bearer) throw new ApiError(Code.Unauthenticated, 'a connection carries one access token');
      return { address, bearer };
    };
  }

  #signIn(socket: TLSSocket, address: string, bearer: string): string {
    try {
      const held = this.door.holdToken?.(bearer, splitHostPort(address).host);
      if (!held) throw new ApiError(Code.Unauthenticated, 'this port takes no access tokens');
      this.#counted.keep(socket);
      socket.once('close', () => held.abort());
      onAbort(held.signal, () => closeSoon(socket));
      return bearer;
    } catch (refusal) {
      closeSoon(socket);
      throw refusal;
    }
  }
}
