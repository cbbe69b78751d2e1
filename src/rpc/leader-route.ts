// Takes a call to the leader: to this manager's own handlers while it leads, and otherwise over a connection.

import type { Call, Caller } from '../api/calls.js';
import { type ApiError, Code, hasCode, isNotLeading, resourceExhausted, unavailable } from '../api/errors.js';
import type { Membership } from '../api/replication.js';
import { rpcPolicy } from '../api/rpcs.js';
import { HealthDefinition } from '../api/swarmkit.js';
import type { Runtime } from '../runtime/runtime.js';
import { childController, Listeners, onAbort } from '../runtime/signals.js';
import { supervise } from '../runtime/supervise.js';
import { sleep, within } from '../runtime/waiting.js';
import { Unreachable } from './connection.js';
import { type Invoke, type Method, methodsOf, untilAborted } from './local.js';

/** Longer than an election among our managers, and short enough that lost quorum is reported within seconds. */
const WAIT_FOR_LEADER_MS = 4000;
const RETRY_MS = 100;
const PROBE_EVERY_MS = 5000;
const PROBE_TIMEOUT_MS = 15_000;
const [[, HEALTH_CHECK]] = methodsOf(HealthDefinition) as [[string, Method]];
const SECOND_HOP = 'more than one redirect to leader';

/** A connection to another manager, on which this one speaks for its own callers. */
export interface Forwarder {
  forward(method: Method, input: unknown, caller: Caller, signal?: AbortSignal): ReturnType<Invoke>;
  close(): void;
}

export interface LeaderRouteOptions {
  readonly runtime: Runtime;
  readonly nodeId: string;
  readonly membership: Pick<Membership, 'members' | 'onChange'>;
  connect(address: string): Forwarder;
  whyNoLeader(): string;
  readonly signal: AbortSignal;
}

interface Target {
  readonly invoke: Invoke;
  /** Aborts when this is no longer the way to the leader. */
  readonly signal: AbortSignal;
}

interface Remote extends Target {
  readonly address: string;
  close(): void;
}

const leaderChanged = (): ApiError =>
  unavailable('the leader changed during the call: it may or may not have taken effect');

export class LeaderRoute {
  readonly #changed = new Listeners();
  #own: Target | undefined;
  #remote: Remote | undefined;

  constructor(private readonly options: LeaderRouteOptions) {
    options.membership.onChange(() => this.#follow(), options.signal);
    onAbort(options.signal, () => this.#follow());
    this.#follow();
  }

  /** Sends calls to these handlers until the signal aborts. */
  lead(invoke: Invoke, signal: AbortSignal): void {
    this.#own = { invoke, signal };
    this.#changed.emit();
  }

  readonly invoke: Invoke = (method, input, call) =>
    method.responseStream ? this.#stream(method, input, call) : this.#single(method, input, call);

  async #single(method: Method, input: unknown, call: Call): Promise<unknown> {
    const deadline = this.options.runtime.clock.monotonic() + WAIT_FOR_LEADER_MS;
    for (;;) {
      const target = this.#current(call) ?? (await this.#awaitLeader(call, deadline));
      try {
        return await target.invoke(method, input, call);
      } catch (error) {
        const cutOff = target.signal.aborted && hasCode(error, Code.Canceled, Code.Unavailable);
        const harmless =
          error instanceof Unreachable ||
          isNotLeading(error) ||
          (hasCode(error, Code.ResourceExhausted) && error.message.includes(SECOND_HOP)) ||
          (rpcPolicy(method.path).readOnly && (cutOff || hasCode(error, Code.Unavailable)));
        if (!harmless || method.requestStream) throw cutOff && hasCode(error, Code.Canceled) ? leaderChanged() : error;
        if (this.options.runtime.clock.monotonic() >= deadline)
          throw this.#current(call) && !cutOff ? error : this.#noLeader();
        await this.#pause(RETRY_MS, call);
      }
    }
  }

  async *#stream(method: Method, input: unknown, call: Call): AsyncGenerator<unknown> {
    const deadline = this.options.runtime.clock.monotonic() + WAIT_FOR_LEADER_MS;
    const target = this.#current(call) ?? (await this.#awaitLeader(call, deadline));
    const controller = childController(call.signal, target.signal);
    const { signal } = controller;
    try {
      yield* untilAborted(
        target.invoke(method, input, { caller: call.caller, signal }) as AsyncIterable<unknown>,
        signal,
      );
      target.signal.throwIfAborted();
    } catch (error) {
      throw target.signal.aborted ? unavailable('the leader changed: open the stream again') : error;
    } finally {
      controller.abort();
    }
  }

  #current({ caller }: Call): Target | undefined {
    if (this.#own?.signal.aborted) this.#own = undefined;
    if (this.#own) return this.#own;
    if (this.#remote && caller.forwardedBy !== undefined)
      throw resourceExhausted(`${SECOND_HOP} from: ${caller.address}`);
    return this.#remote;
  }

  async #awaitLeader(call: Call, deadline: number): Promise<Target> {
    for (;;) {
      const left = deadline - this.options.runtime.clock.monotonic();
      if (this.options.signal.aborted) throw unavailable('this manager is stopping');
      if (left <= 0) throw this.#noLeader();
      await this.#pause(left, call);
      const target = this.#current(call);
      if (target) return target;
    }
  }

  /** Ends early when the way to the leader changes. */
  async #pause(ms: number, call: Call): Promise<void> {
    const waiting = childController(call.signal);
    this.#changed.add(() => waiting.abort(), waiting.signal);
    await sleep(this.options.runtime.clock, ms, waiting.signal);
    waiting.abort();
    call.signal.throwIfAborted();
  }

  /** A power cut resets no connection, so calls to a former leader are cancelled here. */
  #follow(): void {
    const { membership, nodeId, signal } = this.options;
    const leader = membership.members().find((member) => member.leader);
    const address = signal.aborted || leader?.nodeId === nodeId ? undefined : leader?.address;
    if (address !== this.#remote?.address) {
      this.#remote?.close();
      this.#remote = address ? this.#connect(address) : undefined;
    }
    this.#changed.emit();
  }

  #connect(address: string): Remote {
    const forwarder = this.options.connect(address);
    const controller = childController();
    const inFlight = new Set<Promise<unknown>>();
    void supervise(this.options.runtime, 'leader probe', controller.signal, () =>
      this.#probe(forwarder, controller.signal),
    );
    return {
      address,
      signal: controller.signal,
      invoke(method, input, call) {
        const output = forwarder.forward(method, input, call.caller, call.signal);
        if (output instanceof Promise) {
          const forget = (): boolean => inFlight.delete(output);
          inFlight.add(output);
          output.then(forget, forget);
        }
        return output;
      },
      // A leader that handed over has answered its last writes, and those answers are still on their way.
      close: () => {
        controller.abort();
        const timer = this.options.runtime.clock.after(RETRY_MS, () => forwarder.close());
        void Promise.allSettled(inFlight).then(() => {
          timer.cancel();
          forwarder.close();
        });
      },
    };
  }

  /** This connection can hang while Raft's to the same leader works, and then nothing else would replace it. */
  async #probe(forwarder: Forwarder, signal: AbortSignal): Promise<void> {
    const { clock } = this.options.runtime;
    for (await sleep(clock, PROBE_EVERY_MS, signal); !signal.aborted; await sleep(clock, PROBE_EVERY_MS, signal)) {
      // A refusal is an answer too.
      const answer = (
        forwarder.forward(HEALTH_CHECK, { service: '' }, { address: '' }, signal) as Promise<unknown>
      ).catch(() => {});
      const hangs = await within(clock, PROBE_TIMEOUT_MS, answer, leaderChanged).then(
        () => false,
        () => true,
      );
      if (!hangs || signal.aborted) continue;
      this.#remote?.close();
      this.#remote = undefined;
      this.#follow();
    }
  }

  #noLeader(): ApiError {
    return unavailable(this.options.whyNoLeader());
  }
}
