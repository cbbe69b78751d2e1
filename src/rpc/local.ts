import type {
  Binding,
  Call,
  Caller,
  CallOptions,
  Channel,
  Client,
  MethodDefinition,
  ServiceDefinition,
} from '../api/calls.js';
import { ApiError, Code, messageOf, unimplemented } from '../api/errors.js';
import type { Clock } from '../runtime/clock.js';
import { childController, onAbort, unlessAborted } from '../runtime/signals.js';

/** One method of one service. */
export interface Method extends MethodDefinition {
  /** As on the wire: `/docker.swarmkit.v1.Control/GetNode`. */
  readonly path: string;
  /** The messages are passed as their bytes, so that a proxy need not decode them. */
  readonly raw?: boolean;
}

/** Whatever answers calls: a set of handlers, a proxy, or a connection. */
export type Invoke = (method: Method, input: unknown, call: Call) => Promise<unknown> | AsyncIterable<unknown>;

export function methodsOf(definition: ServiceDefinition): [key: string, method: Method][] {
  return Object.entries(definition.methods).map(([key, method]) => [
    key,
    { ...method, path: `/${definition.fullName}/${method.name}` },
  ]);
}

export function clientOf<D extends ServiceDefinition>(
  definition: D,
  start: (method: Method, input: unknown, options: CallOptions) => unknown,
): Client<D> {
  const methods = methodsOf(definition).map(([key, method]) => [
    key,
    (input: unknown, options: CallOptions = {}) => start(method, input, options),
  ]);
  return Object.fromEntries(methods) as Client<D>;
}

export interface HandlerTable {
  has(method: Method): boolean;
  readonly invoke: Invoke;
}

export function handlerTable(bindings: readonly Binding[]): HandlerTable {
  const table = new Map(
    bindings.flatMap(({ definition, handlers }) =>
      methodsOf(definition).flatMap(([key, { path }]) => {
        const handler = handlers[key];
        return handler ? [[path, handler.bind(handlers)] as const] : [];
      }),
    ),
  );
  return {
    has: ({ path }) => table.has(path),
    invoke({ path }, input, call) {
      const handler = table.get(path);
      if (!handler) throw unimplemented(`this node does not serve ${path}`);
      return handler(input, call);
    },
  };
}

export function asApiError(error: unknown): ApiError {
  return error instanceof ApiError ? error : new ApiError(Code.Unknown, messageOf(error), { cause: error });
}

/** A channel to handlers in this process. It keeps a connection's promises: deadlines, cancellation, ApiErrors. */
export function localChannel(clock: Clock, target: Invoke | readonly Binding[], caller: Caller): Channel {
  const invoke = typeof target === 'function' ? target : handlerTable(target).invoke;
  const open = childController();

  function begin({ signal, timeoutMs }: CallOptions): AbortController {
    const controller = childController(open.signal);
    onAbort(
      controller.signal,
      onAbort(signal, () => controller.abort(CANCELED)),
    );
    if (timeoutMs !== undefined) {
      const timer = clock.after(timeoutMs, () =>
        controller.abort(new ApiError(Code.DeadlineExceeded, `no answer within ${timeoutMs} ms`)),
      );
      onAbort(controller.signal, () => timer.cancel());
    }
    return controller;
  }

  async function single(method: Method, input: unknown, options: CallOptions): Promise<unknown> {
    const controller = begin(options);
    const { signal } = controller;
    try {
      signal.throwIfAborted();
      return await unlessAborted(Promise.resolve(invoke(method, input, { caller, signal })), signal);
    } catch (error) {
      throw asApiError(error);
    } finally {
      controller.abort(CANCELED);
    }
  }

  async function* stream(method: Method, input: unknown, options: CallOptions): AsyncGenerator<unknown> {
    const controller = begin(options);
    const { signal } = controller;
    try {
      signal.throwIfAborted();
      yield* untilAborted(invoke(method, input, { caller, signal }) as AsyncIterable<unknown>, signal);
    } catch (error) {
      throw asApiError(error);
    } finally {
      controller.abort(CANCELED);
    }
  }

  return {
    client: (definition) =>
      clientOf(definition, (method, input, options) =>
        (method.responseStream ? stream : single)(method, input, options),
      ),
    close: () => open.abort(CANCELED),
  };
}

export const CANCELED = new ApiError(Code.Canceled, 'the call was cancelled');

const DONE: IteratorReturnResult<undefined> = { done: true, value: undefined };

/**
 * Throws the signal's reason on abort, even while the source is waiting for something else. It is no generator,
 * because every streamed message passes several of these.
 */
export function untilAborted<T>(source: AsyncIterable<T>, signal: AbortSignal): AsyncIterableIterator<T> {
  let iterator: AsyncIterator<T> | undefined;
  let over = false;
  let withdraw: (() => void) | undefined;
  let interrupt: ((reason: unknown) => void) | undefined;

  function leave(): void {
    if (over) return;
    over = true;
    withdraw?.();
    // Not awaited: a generator that is waiting returns only once it wakes.
    iterator?.return?.().catch(() => {});
  }

  function pull(resolve: (result: IteratorResult<T>) => void, reject: (reason: unknown) => void): void {
    const fail = (reason: unknown): void => {
      leave();
      reject(reason);
    };
    iterator ??= source[Symbol.asyncIterator]();
    withdraw ??= onAbort(signal, () => interrupt?.(signal.reason));
    interrupt = fail;
    iterator.next().then((result) => {
      interrupt = undefined;
      if (result.done) leave();
      resolve(result);
    }, fail);
    if (signal.aborted) fail(signal.reason);
  }

  return {
    next: () => (over ? Promise.resolve(DONE) : new Promise(pull)),
    async return() {
      interrupt?.(CANCELED);
      leave();
      return DONE;
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
