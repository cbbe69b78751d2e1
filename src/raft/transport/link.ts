import type { Channel, Dialer } from '../../api/calls.js';
import { Code, hasCode, messageOf, unavailable } from '../../api/errors.js';
import type { Message } from '../../api/raftpb.js';
import type { Member } from '../../api/replication.js';
import type { RaftGreeting } from '../../api/starling.js';
import type { Runtime } from '../../runtime/runtime.js';
import { childController } from '../../runtime/signals.js';
import { supervise } from '../../runtime/supervise.js';
import { Backoff, sleep } from '../../runtime/waiting.js';
import { type Carriage, carryByCalls, carryOnStream } from './carriers.js';
import { isMemberRemoved } from './removal.js';
import { SendQueue } from './send-queue.js';

// Silence is counted in ticks, not in time, so that a stall of our own is never blamed on the peer.
const PING_TICKS = { starling: 2, stock: 10, unknown: 2 };
const OVERDUE_TICKS = 2;
const GIVE_UP_TICKS = 30;
const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 1000;

export interface LinkEvents {
  /** Its reachability, implementation or address. */
  changed(): void;
  /** Messages to this peer may have been lost. */
  broken(raftId: string): void;
  /** The peer says that we are no longer a member. */
  removed(): void;
}

export interface LinkOptions {
  readonly runtime: Runtime;
  readonly dial: Dialer;
  readonly greeting: RaftGreeting;
  readonly events: LinkEvents;
  readonly signal: AbortSignal;
}

/** Our connection to one peer. It redials for as long as it lives, and knows whether the peer answers. */
export class Link {
  diskFull = false;
  /** Its last answer was that we are no longer a member. */
  disownsUs = false;
  /** It said so, and our quorum has worked since. */
  splitOff = false;
  /** Where it last answered. */
  provenAddress: string;
  /** Present while the peer answers. */
  channel: Channel | undefined;
  /** The one to dial comes first. The log may be behind a peer that has moved, so the others are tried in turn. */
  #addresses: string[];
  /** Of the current connection, or of the wait before the next. */
  #attempt: AbortController | undefined;
  #connecting = false;
  #ticksSinceAnswer = 0;
  #timedOut = false;
  readonly #queue = new SendQueue();
  readonly #life: AbortController;
  readonly #backoff: Backoff;

  constructor(
    private readonly options: LinkOptions,
    address: string,
    public implementation: Member['implementation'],
  ) {
    this.#addresses = [address];
    this.provenAddress = address;
    this.#life = childController(options.signal);
    this.#backoff = new Backoff(options.runtime.random, FIRST_RETRY_MS, LONGEST_RETRY_MS);
    void supervise(options.runtime, 'Raft link', this.#life.signal, () => this.#run());
  }

  get address(): string {
    return this.#addresses[0] as string;
  }

  get reachable(): boolean {
    return this.channel !== undefined && !this.diskFull;
  }

  /** The peer neither answers nor refuses: its host is gone, or its process is not getting to run. */
  get silent(): boolean {
    const overdue = this.#ticksSinceAnswer >= PING_TICKS[this.implementation] + OVERDUE_TICKS;
    return this.#timedOut || (this.channel !== undefined && overdue);
  }

  send(message: Message): void {
    if (this.channel || this.#connecting) this.#queue.push(message);
  }

  tick(): void {
    if (!this.channel && !this.#connecting) return;
    if (++this.#ticksSinceAnswer === PING_TICKS[this.implementation]) this.#queue.ping();
    if (this.#ticksSinceAnswer < PING_TICKS[this.implementation] + GIVE_UP_TICKS) return;
    this.#attempt?.abort(SILENCE);
  }

  /** The peer may be at this address. A connection that works is kept. */
  suggest(address: string): void {
    if (this.#addresses.includes(address) && (this.channel || address === this.address)) return;
    const others = this.#addresses.filter((known) => known !== address).slice(0, 2);
    others.splice(this.channel ? 1 : 0, 0, address);
    this.#addresses = others;
    if (!this.channel) this.#attempt?.abort(REDIAL);
  }

  /** The peer has opened a stream to us, so it is one of ours, and it is up at that address. */
  greeted(address: string): void {
    const stale = this.implementation === 'stock' || this.silent || !(this.channel || this.#connecting);
    if (this.implementation !== 'starling') {
      this.implementation = 'starling';
      this.options.events.changed();
    }
    if (stale) {
      this.channel = undefined;
      this.#attempt?.abort(REDIAL);
    }
    this.suggest(address);
  }

  markSplitOff(): void {
    this.splitOff = true;
    this.options.events.changed();
  }

  close(): void {
    this.#life.abort();
  }

  async #run(): Promise<void> {
    const { signal } = this.#life;
    const { runtime, events, greeting } = this.options;
    while (!signal.aborted) {
      const wasUp = await this.#connect();
      if (signal.aborted) return;
      const redial = this.#attempt?.signal.reason === REDIAL;
      this.#queue.clear();
      events.broken(greeting.to);
      events.changed();
      if (redial) continue;
      if (!wasUp) this.#addresses.push(this.#addresses.shift() as string);
      this.#attempt = childController(signal);
      await sleep(runtime.clock, this.#backoff.next(), this.#attempt.signal);
      this.#attempt.abort();
    }
  }

  /** Resolves when the connection is over, with whether it ever worked. */
  async #connect(): Promise<boolean> {
    const { dial, events, runtime } = this.options;
    const { address } = this;
    const attempt = childController(this.#life.signal);
    this.#attempt = attempt;
    this.#connecting = true;
    this.#ticksSinceAnswer = 0;
    let channel: Channel | undefined;
    try {
      channel = dial(address);
      await this.#carry(channel, attempt.signal);
    } catch (error) {
      const cause = messageOf(attempt.signal.aborted ? attempt.signal.reason : error);
      this.disownsUs ||= isMemberRemoved(error);
      if (isMemberRemoved(error)) events.removed();
      else if (this.channel && !this.#life.signal.aborted) runtime.log.warn({ address, cause }, 'lost a manager');
      else runtime.log.debug({ address, cause }, 'cannot reach a manager');
    }
    const wasUp = !this.#connecting;
    this.#timedOut = attempt.signal.reason === SILENCE;
    this.#connecting = false;
    this.channel = undefined;
    attempt.abort();
    channel?.close();
    return wasUp;
  }

  async #carry(channel: Channel, signal: AbortSignal): Promise<void> {
    const carriage: Carriage = {
      channel,
      signal,
      greeting: this.options.greeting,
      queue: this.#queue,
      answered: (implementation, diskFull) => {
        if (!signal.aborted) this.#answered(channel, implementation, diskFull);
      },
    };
    const stream = childController(signal);
    try {
      await carryOnStream({ ...carriage, signal: stream.signal });
    } catch (error) {
      if (!hasCode(error, Code.Unimplemented) || this.implementation === 'starling') throw error;
    } finally {
      stream.abort();
    }
    await carryByCalls(carriage);
  }

  #answered(channel: Channel, implementation: 'starling' | 'stock', diskFull: boolean): void {
    this.#ticksSinceAnswer = 0;
    if (this.channel && diskFull === this.diskFull) return;
    this.#connecting = false;
    this.#timedOut = false;
    this.disownsUs = false;
    this.splitOff = false;
    this.#backoff.reset();
    this.channel = channel;
    this.provenAddress = this.address;
    this.implementation = implementation;
    this.diskFull = diskFull;
    this.options.events.changed();
  }
}

const SILENCE = unavailable('it has stopped answering');
const REDIAL = unavailable('it is at another address, or has started again');
