// Keeps a session with some manager, for as long as the node can run tasks.
import type { Dialer } from '../../api/calls.js';
import { equal } from '../../api/equal.js';
import { messageOf, unavailable } from '../../api/errors.js';
import type { NodeDescription } from '../../api/swarmkit.js';
import { DEFAULT_HEARTBEAT_MS } from '../../model/defaults.js';
import type { Runtime } from '../../runtime/runtime.js';
import { childController } from '../../runtime/signals.js';
import { Backoff, sleep } from '../../runtime/waiting.js';
import { ManagerPicker, type ManagerSources } from './managers.js';
import { runSession, type Session, type SessionHooks } from './session.js';

const FIRST_RETRY_MS = 100;
const LONGEST_RETRY_MS = 8000;
/** A session that fails sooner does not reset the backoff. */
const STABLE_MS = 2000;
const RECONNECT = new Error('the node has changed');
/** Usual on a manager, until its own manager is up. */
const NO_MANAGER = unavailable('no manager is known');

export interface KeeperOptions extends ManagerSources, Omit<SessionHooks, 'onPeriod'> {
  readonly runtime: Runtime;
  readonly dial: Dialer;
  describe(signal: AbortSignal): Promise<NodeDescription>;
  onFailure?(error: unknown): void;
}

export class SessionKeeper {
  /** As last sent. */
  description: NodeDescription | undefined;
  session: Session | undefined;
  readonly #picker: ManagerPicker;
  readonly #backoff: Backoff;
  /** The current attempt, or the pause after it. */
  #current: AbortController | undefined;
  #sessionId = '';
  #periodMs = DEFAULT_HEARTBEAT_MS;
  #complaint = '';

  constructor(private readonly options: KeeperOptions) {
    this.#picker = new ManagerPicker(options.runtime.random, options);
    this.#backoff = new Backoff(options.runtime.random, FIRST_RETRY_MS, LONGEST_RETRY_MS);
  }

  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      this.#current = childController(signal);
      const pauseMs = await this.#attempt(this.#current, signal);
      this.#current = childController(signal);
      if (pauseMs > 0) await sleep(this.options.runtime.clock, pauseMs, this.#current.signal);
      this.#current.abort();
    }
  }

  reconnect(): void {
    this.#current?.abort(RECONNECT);
  }

  /** A description travels only at the start of a session, so a new one needs a new session. */
  async describeAgain(): Promise<void> {
    const current = this.#current;
    if (!current) return;
    const description = await this.options.describe(current.signal).catch(() => undefined);
    if (!description || !equal(description, this.description)) current.abort(RECONNECT);
  }

  /** Returns how long to pause. */
  async #attempt(life: AbortController, stopped: AbortSignal): Promise<number> {
    const { clock, random } = this.options.runtime;
    const started = clock.monotonic();
    let address: string | undefined;
    try {
      this.description = undefined;
      this.description = await this.options.describe(life.signal);
      address = this.#picker.pick();
      if (address === undefined) throw NO_MANAGER;
      await this.#converse(address, life);
    } catch (error) {
      life.abort(error);
    }
    const wasStable = this.session !== undefined && clock.monotonic() - started >= STABLE_MS;
    this.session = undefined;
    if (wasStable) this.#backoff.reset();
    if (stopped.aborted || life.signal.reason === RECONNECT) return 0;
    this.#failed(address, life.signal.reason);
    // When a leader goes, every worker loses its session at once. They must not all come back at once.
    if (wasStable && !this.options.localManager?.()) return (random.fraction() * Math.min(this.#periodMs, 20_000)) / 4;
    return this.#backoff.next();
  }

  async #converse(address: string, life: AbortController): Promise<void> {
    const { options } = this;
    const channel = options.dial(address);
    const hooks: SessionHooks = {
      ...options,
      onMessage: (message) => {
        this.#picker.learn(message.managers);
        options.onMessage(message);
      },
      onOpen: (session) => {
        this.session = session;
        this.#sessionId = session.id;
        this.#complaint = '';
        this.#picker.succeeded();
        options.runtime.log.info({ manager: address }, 'session established');
        options.onOpen(session);
      },
      onPeriod: (ms) => {
        this.#periodMs = ms;
      },
    };
    // Naming the last session spares a node the limit that stock puts on registrations.
    const request = { description: this.description, sessionId: this.#sessionId };
    await runSession(options.runtime, { address, channel }, request, hooks, life).finally(() => channel.close());
  }

  #failed(address: string | undefined, error: unknown): void {
    if (address !== undefined) this.#picker.failed(address);
    const complaint = `no session with a manager, and trying again: ${messageOf(error)}`;
    const quiet = complaint === this.#complaint || error === NO_MANAGER;
    this.options.runtime.log[quiet ? 'debug' : 'warn']({ manager: address }, complaint);
    this.#complaint = complaint;
    this.options.onFailure?.(error);
  }
}
