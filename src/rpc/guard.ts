import type { Call } from '../api/calls.js';
import { probes } from '../runtime/probes.js';
import { childController, onAbort } from '../runtime/signals.js';
import { authorize, type KnownNodes } from './access.js';
import { type Invoke, type Method, untilAborted } from './local.js';

interface OpenStream {
  readonly method: Method;
  readonly call: Call;
  readonly controller: AbortController;
}

/** Authorises every call, and ends the streams of callers who lose the right to them. */
export class Guard {
  readonly #streams = new Set<OpenStream>();

  constructor(
    private readonly nodes: KnownNodes,
    private readonly next: Invoke,
  ) {}

  readonly invoke: Invoke = (method, input, call) => {
    try {
      const output = this.#admit(method, input, call);
      probes.call.emit({ path: method.path, call, answer: output instanceof Promise ? output : undefined });
      return output;
    } catch (refusal) {
      probes.refusal.emit({ path: method.path, refusal });
      throw refusal;
    }
  };

  readonly #admit: Invoke = (method, input, call) => {
    authorize(method.path, call.caller, this.nodes);
    if (!method.requestStream && !method.responseStream) return this.next(method, input, call);
    const stream = { method, call, controller: childController(call.signal) };
    const { signal } = stream.controller;
    this.#streams.add(stream);
    onAbort(signal, () => this.#streams.delete(stream));
    const requests = method.requestStream ? untilAborted(input as AsyncIterable<unknown>, signal) : input;
    const output = this.next(method, requests, { caller: call.caller, signal });
    return method.responseStream ? untilAborted(output as AsyncIterable<unknown>, signal) : output;
  };

  /** Call it when a node has been removed or demoted. */
  review(): void {
    for (const { method, call, controller } of this.#streams) {
      try {
        authorize(method.path, call.caller, this.nodes);
      } catch (refusal) {
        controller.abort(refusal);
      }
    }
  }
}
