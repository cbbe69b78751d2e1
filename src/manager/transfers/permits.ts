// Lets one node send one stream to another. The leader sees no more of it than TLS records, and those only if it relays.
import { type Binding, bind, type Call } from '../../api/calls.js';
import { failedPrecondition, notFound, resourceExhausted, unavailable } from '../../api/errors.js';
import {
  Permit,
  TransferReport_State as State,
  Permit_Step as Step,
  TransferChunk,
  type TransferReport,
  TransfersDefinition,
} from '../../api/starling.js';
import { nodeIdOf } from '../../controlapi/handlers.js';
import { joinHostPort } from '../../model/address.js';
import { MAX_TRANSFER_CHUNK_BYTES, MAX_TRANSFERS } from '../../model/limits.js';
import { untilAborted } from '../../rpc/local.js';
import { newId } from '../../runtime/random.js';
import { childController, unlessAborted } from '../../runtime/signals.js';
import { type Deferred, deferred, within } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';
import type { Head } from '../../store/view.js';
import { type Mailbox, Mailboxes } from './mailboxes.js';

const LISTEN_TIMEOUT_MS = 30_000;
const MAX_TEXT_LENGTH = 1000;

export interface TransferRequest {
  readonly from: string;
  readonly to: string;
  readonly purpose: string;
  readonly subject: Buffer;
  onProgress?(bytes: number): void;
  /** Aborting it revokes the permit. */
  readonly signal: AbortSignal;
}

interface End {
  readonly nodeId: string;
  readonly mailbox: Mailbox<Permit>;
  readonly result: Deferred<string>;
  /** What this end sends to the relay. */
  readonly chunks: Deferred<AsyncIterator<TransferChunk>>;
  relayed: boolean;
}

interface Transfer {
  readonly request: TransferRequest;
  readonly life: AbortController;
  readonly port: Deferred<number>;
  readonly sender: End;
  readonly receiver: End;
}

export class Permits {
  readonly #mailboxes: Mailboxes<Permit>;
  readonly #transfers = new Map<string, Transfer>();

  constructor(private readonly term: Term) {
    this.#mailboxes = new Mailboxes(term);
  }

  /** Gives the sender's result once both nodes have finished. */
  async transfer(request: TransferRequest): Promise<string> {
    const { head, runtime } = this.term;
    const { from, to, purpose, subject } = request;
    const end = async (nodeId: string): Promise<End> => {
      const mailbox = await this.#mailboxes.of(nodeId, request.signal);
      return { nodeId, mailbox, result: deferred(), chunks: deferred(), relayed: false };
    };
    const [sender, receiver] = await Promise.all([end(from), end(to)]);
    if (this.#transfers.size >= MAX_TRANSFERS)
      throw resourceExhausted(`${MAX_TRANSFERS} transfers are under way already`);
    const id = newId(runtime.random);
    const life = childController(request.signal, sender.mailbox.signal, receiver.mailbox.signal);
    const port = deferred<number>();
    this.#transfers.set(id, { request, life, port, sender, receiver });
    try {
      life.signal.throwIfAborted();
      receiver.mailbox.send({ id, step: Step.RECEIVE, peerId: from, purpose, subject, address: '' });
      const late = (): Error => unavailable(`${this.#mailboxes.hostOf(to)} did not get ready to receive`);
      const listening = await within(runtime.clock, LISTEN_TIMEOUT_MS, unlessAborted(port.promise, life.signal), late);
      const host = head.get('node', to)?.status?.addr;
      const address = host && listening ? joinHostPort(host, listening) : '';
      sender.mailbox.send({ id, step: Step.SEND, peerId: to, purpose, subject, address });
      const [result] = await unlessAborted(Promise.all([sender.result.promise, receiver.result.promise]), life.signal);
      return result;
    } finally {
      this.#transfers.delete(id);
      life.abort(unavailable('the transfer has ended'));
      for (const { mailbox } of [sender, receiver]) mailbox.send(Permit.fromPartial({ id, step: Step.REVOKE }));
    }
  }

  binding(): Binding {
    return bind(TransfersDefinition, {
      listenPermits: (_, call) => this.#mailboxes.listen(call),
      reportTransfer: async (report, call) => {
        this.#report(report, call);
        return {};
      },
      relayTransfer: (stream, call) => this.#relay(stream, call),
    });
  }

  #find(permitId: string, call: Call): { transfer: Transfer; own: End; other: End } {
    const transfer = this.#transfers.get(permitId);
    const nodeId = nodeIdOf(call);
    if (transfer?.sender.nodeId === nodeId) return { transfer, own: transfer.sender, other: transfer.receiver };
    if (transfer?.receiver.nodeId === nodeId) return { transfer, own: transfer.receiver, other: transfer.sender };
    throw notFound('this node has no such permit');
  }

  #report({ permitId, state, port, doneBytes, text }: TransferReport, call: Call): void {
    const { transfer, own } = this.#find(permitId, call);
    const said = text.slice(0, MAX_TEXT_LENGTH);
    if (state === State.DONE) own.result.resolve(said);
    else if (state === State.FAILED) {
      transfer.life.abort(failedPrecondition(`${this.#mailboxes.hostOf(own.nodeId)}: ${said}`));
    } else if (state === State.LISTENING && own === transfer.receiver) transfer.port.resolve(port);
    else if (own === transfer.sender) transfer.request.onProgress?.(doneBytes);
  }

  /** Each end is read only as fast as the other takes it. */
  async *#relay(stream: AsyncIterable<TransferChunk>, call: Call): AsyncGenerator<TransferChunk> {
    const chunks = stream[Symbol.asyncIterator]();
    const id: string = (await chunks.next()).value?.permitId ?? '';
    const { transfer, own, other } = this.#find(id, call);
    if (own.relayed) throw failedPrecondition('this permit has been used');
    own.relayed = true;
    own.chunks.resolve(chunks);
    if (own === transfer.sender) other.mailbox.send(Permit.fromPartial({ id, step: Step.RELAY }));
    const life = childController(call.signal, transfer.life.signal);
    const incoming = await unlessAborted(other.chunks.promise, life.signal);
    for await (const { data } of untilAborted({ [Symbol.asyncIterator]: () => incoming }, life.signal)) {
      if (data.length > MAX_TRANSFER_CHUNK_BYTES) throw resourceExhausted('a relayed chunk is too large');
      yield { permitId: '', data };
    }
    yield TransferChunk.create();
    // Ending this stream would end the node's call, and what it has yet to send.
    await unlessAborted(deferred().promise, life.signal);
  }
}

const ofTerm = new WeakMap<Head, Permits>();

/** All parts of the leader share one. */
export function permitsOf(term: Term): Permits {
  const permits = ofTerm.get(term.head) ?? new Permits(term);
  ofTerm.set(term.head, permits);
  return permits;
}

export const startTransfers = (term: Term): Binding[] => [permitsOf(term).binding()];
