// Calls to Docker plugins. Each has its own handshake, deadline and queue, so one that hangs blocks only its callers.
import {
  ApiError,
  Code,
  failedPrecondition,
  hasCode,
  messageOf,
  resourceExhausted,
  unavailable,
} from '../api/errors.js';
import type { Runtime } from '../runtime/runtime.js';
import { childController, onAbort, unlessAborted } from '../runtime/signals.js';
import { Backoff, sleep } from '../runtime/waiting.js';
import { type DiscoveryOptions, discover, type PluginLocation, unmanagedNames } from './discovery.js';
import { neverArrived, post } from './transport.js';

export const DEFAULT_TIMEOUT_MS = 30_000;
/** How long a plugin that is starting or restarting is waited for. */
export const DEFAULT_RETRY_MS = 5000;
const ACTIVATION_TIMEOUT_MS = 10_000;
export const MAX_CALLS_PER_PLUGIN = 256;

export interface PluginCallOptions {
  /** For the whole call, with discovery and retries. */
  readonly timeoutMs?: number | undefined;
  /** Only a request that certainly did not arrive is sent again. */
  readonly retryMs?: number | undefined;
  readonly signal?: AbortSignal | undefined;
}

export interface Plugin {
  /**
   * Posts JSON to a method such as `SecretProvider.GetSecret`. Every failure is an ApiError that names the plugin.
   * A field `Err` in an answer with status 200 is the caller's to look at.
   */
  call<Reply>(method: string, request: object, options?: PluginCallOptions): Promise<Reply>;
}

/** A controller that aborts with `error` after `ms`. Abort it when done. */
function deadline({ clock }: Runtime, ms: number, error: () => Error, parent?: AbortSignal): AbortController {
  const controller = childController(parent);
  const timer = clock.after(ms, () => controller.abort(error()));
  onAbort(controller.signal, () => timer.cancel());
  return controller;
}

const timedOut = (name: string, method: string, ms: number): ApiError =>
  new ApiError(Code.DeadlineExceeded, `plugin "${name}" did not answer ${method} within ${ms} ms`);

export class Plugins {
  /** Forgotten after a failure, since a plugin that restarts may move and expects a new handshake. */
  readonly #active = new Map<string, Promise<Required<Pick<PluginLocation, 'capabilities'>> & PluginLocation>>();
  readonly #inFlight = new Map<string, number>();

  constructor(
    private readonly runtime: Runtime,
    private readonly discovery: DiscoveryOptions = {},
  ) {}

  /** Does no I/O. A capability is Docker's name, in any letter case: `authz`, `secretprovider`, `csinode`. */
  get(name: string, capability: string): Plugin {
    return {
      call: <Reply>(method: string, request: object, options: PluginCallOptions = {}) =>
        this.#call(name, capability, method, JSON.stringify(request), options) as Promise<Reply>,
    };
  }

  unmanagedNames(): Promise<string[]> {
    return unmanagedNames(this.discovery);
  }

  /** Asks the plugin afresh. */
  async capabilitiesOf(name: string): Promise<readonly string[]> {
    return (await this.#handshake(name)).capabilities;
  }

  /** The socket of a plugin that speaks gRPC, as CSI plugins do. There is no handshake. */
  async socketOf(name: string, capability: string): Promise<string> {
    const limit = deadline(this.runtime, ACTIVATION_TIMEOUT_MS, () =>
      timedOut(name, 'discovery', ACTIVATION_TIMEOUT_MS),
    );
    const { endpoint, capabilities } = await discover(name, this.discovery, limit.signal).finally(() => limit.abort());
    if (capabilities) checkCapability(name, capabilities, capability);
    if ('socketPath' in endpoint) return endpoint.socketPath;
    throw failedPrecondition(`plugin "${name}" must listen on a Unix socket to serve ${capability}`);
  }

  async #call(
    name: string,
    capability: string,
    method: string,
    body: string,
    options: PluginCallOptions,
  ): Promise<object> {
    const { clock, random } = this.runtime;
    const { timeoutMs = DEFAULT_TIMEOUT_MS, retryMs = DEFAULT_RETRY_MS } = options;
    if ((this.#inFlight.get(name) ?? 0) >= MAX_CALLS_PER_PLUGIN) {
      throw resourceExhausted(`plugin "${name}" has ${MAX_CALLS_PER_PLUGIN} calls that it has not answered`);
    }
    const limit = deadline(this.runtime, timeoutMs, () => timedOut(name, method, timeoutMs), options.signal);
    const { signal } = limit;
    const retryUntil = clock.monotonic() + Math.min(retryMs, timeoutMs);
    const backoff = new Backoff(random, 50, 1000);
    this.#count(name, 1);
    try {
      for (;;) {
        const activation = this.#activate(name);
        try {
          const location = await unlessAborted(activation, signal);
          checkCapability(name, location.capabilities, capability);
          return await post(name, location, method, body, signal);
        } catch (error) {
          signal.throwIfAborted();
          if (!hasCode(error, Code.Unknown) && this.#active.get(name) === activation) this.#active.delete(name);
          const pause = backoff.next();
          const absent = neverArrived(error) || hasCode(error, Code.NotFound);
          if (!absent || clock.monotonic() + pause >= retryUntil) {
            throw error instanceof ApiError ? error : unavailable(`plugin "${name}": ${method}: ${messageOf(error)}`);
          }
          await sleep(clock, pause, signal);
        }
      }
    } finally {
      this.#count(name, -1);
      limit.abort();
    }
  }

  #count(name: string, change: number): void {
    const count = (this.#inFlight.get(name) ?? 0) + change;
    if (count > 0) this.#inFlight.set(name, count);
    else this.#inFlight.delete(name);
  }

  /** Callers share one handshake, so it has a deadline of its own. */
  #activate(name: string) {
    let activation = this.#active.get(name);
    if (!activation) {
      activation = this.#handshake(name);
      this.#active.set(name, activation);
      activation.catch(() => this.#active.delete(name));
    }
    return activation;
  }

  async #handshake(name: string) {
    const method = 'Plugin.Activate';
    const limit = deadline(this.runtime, ACTIVATION_TIMEOUT_MS, () => timedOut(name, method, ACTIVATION_TIMEOUT_MS));
    const { signal } = limit;
    try {
      const location = await discover(name, this.discovery, signal);
      if (location.capabilities) return { ...location, capabilities: location.capabilities };
      if (location.tls?.rejectUnauthorized === false) {
        this.runtime.log.warn(
          { plugin: name },
          "the plugin's certificate is not verified: give its TLSConfig a CAFile",
        );
      }
      const { Implements } = (await post(name, location, method, '', signal)) as { Implements?: unknown };
      return { ...location, capabilities: Array.isArray(Implements) ? Implements.map(String) : [] };
    } catch (error) {
      throw signal.aborted ? signal.reason : error;
    } finally {
      limit.abort();
    }
  }
}

function checkCapability(name: string, capabilities: readonly string[], wanted: string): void {
  if (capabilities.some((capability) => capability.toLowerCase() === wanted.toLowerCase())) return;
  throw failedPrecondition(
    `plugin "${name}" does not implement ${wanted}: it has ${capabilities.join(', ') || 'nothing'}`,
  );
}
