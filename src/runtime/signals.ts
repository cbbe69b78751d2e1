// One AbortSignal owns a component's timers and streams. These tie things to one without leaking listeners.
import { setMaxListeners } from 'node:events';

/** A signal's own list of listeners is searched on every change, and a leader has some for each of its sessions. */
const callbacks = new WeakMap<AbortSignal, Set<{ readonly run: () => void }>>();

function callbacksOf(signal: AbortSignal): Set<{ readonly run: () => void }> {
  const known = callbacks.get(signal);
  if (known) return known;
  const fresh = new Set<{ readonly run: () => void }>();
  callbacks.set(signal, fresh);
  const runAll = (): void => {
    for (const { run } of fresh) run();
    fresh.clear();
  };
  signal.addEventListener('abort', runAll, { once: true });
  return fresh;
}

function nothing(): void {}

/** Runs `callback` on abort, or now if that has happened. Returns a function that withdraws it. */
export function onAbort(signal: AbortSignal | undefined, callback: () => void): () => void {
  if (!signal) return nothing;
  if (signal.aborted) {
    callback();
    return nothing;
  }
  const entry = { run: callback };
  const entries = callbacksOf(signal).add(entry);
  return () => void entries.delete(entry);
}

const ABORTED = new DOMException('This operation was aborted', 'AbortError');

/** A plain one builds a new error, with its stack, on every abort. */
class CheapController extends AbortController {
  override abort(reason: unknown = ABORTED): void {
    super.abort(reason);
  }
}

/** A controller that also aborts with its parents. Abort it when done: that is what lets them forget it. */
export function childController(...parents: (AbortSignal | undefined)[]): AbortController {
  const controller = new CheapController();
  setMaxListeners(0, controller.signal);
  for (const parent of parents) {
    if (!parent) continue;
    const withdraw = onAbort(parent, () => controller.abort(parent?.reason));
    onAbort(controller.signal, withdraw);
  }
  return controller;
}

/** Settles as `work` does, or rejects with the signal's reason. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const withdraw = onAbort(signal, () => reject(signal.reason));
    work.then(resolve, reject).finally(withdraw);
  });
}

/** Callbacks that are each kept until their signal aborts. */
export class Listeners<Args extends unknown[] = []> {
  readonly #listeners = new Set<{ readonly call: (...args: Args) => void }>();

  add(call: (...args: Args) => void, signal: AbortSignal): void {
    const listener = { call };
    this.#listeners.add(listener);
    onAbort(signal, () => this.#listeners.delete(listener));
  }

  emit(...args: Args): void {
    for (const listener of this.#listeners) listener.call(...args);
  }
}
