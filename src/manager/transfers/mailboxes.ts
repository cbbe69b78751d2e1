// The streams on which nodes wait for the leader's messages, one for each node.
import type { Call } from '../../api/calls.js';
import { ApiError, Code, resourceExhausted, unavailable } from '../../api/errors.js';
import { nodeIdOf } from '../../controlapi/handlers.js';
import { hostnameOf } from '../../model/nodes.js';
import { Queue } from '../../runtime/queue.js';
import { childController, Listeners, onAbort, unlessAborted } from '../../runtime/signals.js';
import { deferred, within } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';

/** Long enough for a node to find a new leader. */
const CONNECT_TIMEOUT_MS = 30_000;
const MAX_UNREAD = 10_000;

export interface Mailbox<T> {
  send(message: T): void;
  /** Aborts with the stream, and then the node has dropped all that came on it. */
  readonly signal: AbortSignal;
}

export class Mailboxes<T> {
  readonly #open = new Map<string, Mailbox<T> & { readonly life: AbortController }>();
  readonly opened = new Listeners<[nodeId: string]>();

  constructor(private readonly term: Term) {}

  hostOf(nodeId: string): string {
    const node = this.term.head.get('node', nodeId);
    return node ? hostnameOf(node) : nodeId;
  }

  has(nodeId: string): boolean {
    return this.#open.has(nodeId);
  }

  /** Waits for the node to connect. */
  async of(nodeId: string, signal: AbortSignal): Promise<Mailbox<T>> {
    const known = this.#open.get(nodeId);
    if (known) return known;
    const [life, arrival] = [childController(signal, this.term.head.signal), deferred<Mailbox<T>>()];
    this.opened.add((id) => id === nodeId && arrival.resolve(this.#open.get(id) as Mailbox<T>), life.signal);
    const late = (): Error => unavailable(`${this.hostOf(nodeId)} does not answer: its swarmd may be too old for this`);
    const arrived = unlessAborted(arrival.promise, life.signal);
    return within(this.term.runtime.clock, CONNECT_TIMEOUT_MS, arrived, late).finally(() => life.abort());
  }

  async *listen(call: Call): AsyncGenerator<T> {
    const nodeId = nodeIdOf(call);
    const [life, queue] = [childController(this.term.head.signal), new Queue<T>()];
    const gone = (): void => life.abort(unavailable(`the connection to ${this.hostOf(nodeId)} was lost`));
    const send = (message: T): void => {
      if (queue.length < MAX_UNREAD) queue.push(message);
      else life.abort(resourceExhausted(`${this.hostOf(nodeId)} has stopped reading`));
    };
    const mailbox = { life, signal: life.signal, send };
    this.#open.get(nodeId)?.life.abort(new ApiError(Code.Aborted, `${this.hostOf(nodeId)} has connected anew`));
    this.#open.set(nodeId, mailbox);
    onAbort(life.signal, () => {
      queue.abort(life.signal.reason);
      if (this.#open.get(nodeId) === mailbox) this.#open.delete(nodeId);
    });
    onAbort(call.signal, gone);
    if (!life.signal.aborted) this.opened.emit(nodeId);
    try {
      yield* queue;
    } finally {
      gone();
    }
  }
}
