// This node's end of each transfer that the leader permits. What the bytes mean is a handler's business.
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import type { Duplex } from 'node:stream';
import type { Channel, Client, Dialer } from '../../api/calls.js';
import { Code, hasCode, messageOf, unavailable } from '../../api/errors.js';
import { own } from '../../api/objects.js';
import {
  type Permit,
  TransferReport_State as State,
  Permit_Step as Step,
  TransferReport,
  TransfersDefinition,
} from '../../api/starling.js';
import type { TlsMaterial } from '../../rpc/connection.js';
import type { Runtime } from '../../runtime/runtime.js';
import { childController, onAbort, unlessAborted } from '../../runtime/signals.js';
import { deferred, within } from '../../runtime/waiting.js';
import { CALL_TIMEOUT_MS, type Session, type SessionWork } from '../session/session.js';
import { acceptor, dialDirect, type Pairing, relayed, secure } from './tunnel.js';

const CONNECT_TIMEOUT_MS = 1500;
/** A node that could not be reached is not tried again for this long, so that later transfers start at once. */
const UNREACHABLE_MS = 600_000;
const PROGRESS_MS = 250;
const MAX_HANDSHAKES = 16;

export interface TransferEnd {
  /** As the leader wrote it. Nothing that the other node says can change it. */
  readonly subject: Buffer;
  /** Each direction ends by itself. */
  readonly stream: Duplex;
  /** Aborts when the permit ends. The handler must then stop at once. */
  readonly signal: AbortSignal;
  progress(bytes: number): void;
}

export interface TransferHandler {
  /** Gives a result for the leader. */
  send(end: TransferEnd): Promise<string>;
  receive(end: TransferEnd): Promise<void>;
}

export interface TransferOptions {
  readonly runtime: Runtime;
  readonly dial: Dialer;
  tls(): TlsMaterial;
  /** By purpose. */
  readonly handlers: Readonly<Record<string, TransferHandler>>;
}

export function serveTransfers(options: TransferOptions): SessionWork {
  const unreachable = new Map<string, number>();
  return async (session) => {
    const client = session.channel.client(TransfersDefinition);
    const listening = childController(session.signal);
    const transfers = new Map<string, Transfer>();
    try {
      for await (const permit of client.listenPermits({}, { signal: listening.signal })) {
        const { id, step } = permit;
        if (step === Step.RELAY) transfers.get(id)?.meetAtRelay();
        else if (step === Step.REVOKE) transfers.get(id)?.life.abort();
        else {
          const transfer = new Transfer(options, session, permit, unreachable, childController(listening.signal));
          transfers.set(id, transfer);
          onAbort(transfer.life.signal, () => transfers.delete(id));
          // Without the report the leader would wait for ever. Ending the stream tells it.
          transfer.run().catch((error: unknown) => {
            const isOver = transfer.life.signal.aborted || hasCode(error, Code.NotFound);
            if (!isOver) listening.abort(error);
          });
        }
      }
      throw unavailable('the manager ended the stream of permits');
    } finally {
      listening.abort();
    }
  };
}

class Transfer {
  #accept: ((carrier: Duplex) => void) | undefined;
  #reportedAt = -Infinity;

  constructor(
    private readonly options: TransferOptions,
    private readonly session: Session,
    private readonly permit: Permit,
    private readonly unreachable: Map<string, number>,
    readonly life: AbortController,
  ) {}

  /** The connection stays open until the leader revokes the permit, so that the other end can read all of it. */
  async run(): Promise<void> {
    const { purpose, subject, step } = this.permit;
    let report: Partial<TransferReport>;
    try {
      const handler = own(this.options.handlers, purpose);
      if (!handler) throw new Error(`this node cannot transfer a ${purpose}`);
      const stream = await (step === Step.SEND ? this.#connect() : this.#listen());
      onAbort(this.life.signal, () => stream.destroy());
      const end = { subject, stream, signal: this.life.signal, progress: (bytes: number) => this.#progress(bytes) };
      const text = await (step === Step.SEND ? handler.send(end) : handler.receive(end));
      report = { state: State.DONE, text: text ?? '' };
    } catch (error) {
      report = { state: State.FAILED, text: messageOf(error) };
    }
    await this.#report(report);
  }

  meetAtRelay(): void {
    this.#accept?.(this.#relay());
  }

  get #pairing(): Pairing {
    return { tls: this.options.tls(), permitId: this.permit.id, peerId: this.permit.peerId };
  }

  /** On a connection of its own, so that the session's heartbeats wait behind nothing. */
  #relay(): Duplex {
    const channel: Channel = this.options.dial(this.session.address);
    const client: Client<typeof TransfersDefinition> = channel.client(TransfersDefinition);
    onAbort(this.life.signal, () => channel.close());
    return relayed(client, this.permit.id, this.life.signal);
  }

  async #connect(): Promise<Duplex> {
    const { clock, log } = this.options.runtime;
    const { address, peerId } = this.permit;
    if (address && clock.monotonic() >= (this.unreachable.get(peerId) ?? -Infinity)) {
      const attempt = childController(this.life.signal);
      try {
        const socket = dialDirect(address);
        const secured = secure(socket, this.#pairing, attempt.signal);
        secured.catch(() => {});
        await within(clock, CONNECT_TIMEOUT_MS, once(socket, 'connect'), () => new Error('no answer'));
        return await within(clock, CALL_TIMEOUT_MS, secured, () => new Error('no answer'));
      } catch (error) {
        attempt.abort();
        this.life.signal.throwIfAborted();
        this.unreachable.set(peerId, clock.monotonic() + UNREACHABLE_MS);
        log.info({ peer: peerId, cause: messageOf(error) }, 'cannot reach a node directly, so a manager relays');
      }
    }
    return secure(this.#relay(), this.#pairing, this.life.signal);
  }

  /** The port is open only until the sender has connected. A firewall may keep it shut. */
  async #listen(): Promise<Duplex> {
    const { signal } = this.life;
    const arrival = deferred<Duplex>();
    const accept = acceptor(this.#pairing, arrival.resolve);
    this.#accept = accept;
    const server = createServer({ allowHalfOpen: true, noDelay: true, keepAlive: true }, (socket) => {
      onAbort(signal, () => socket.destroy());
      accept(socket);
    });
    server.maxConnections = MAX_HANDSHAKES;
    try {
      await once(server.listen(0), 'listening').catch(() => {});
      server.on('error', () => {});
      await this.#report({ state: State.LISTENING, port: (server.address() as AddressInfo | null)?.port ?? 0 });
      return await unlessAborted(arrival.promise, signal);
    } finally {
      server.close();
    }
  }

  #progress(doneBytes: number): void {
    const now = this.options.runtime.clock.monotonic();
    if (now - this.#reportedAt < PROGRESS_MS) return;
    this.#reportedAt = now;
    // A lost report is made up for by the next.
    this.#report({ state: State.WORKING, doneBytes }).catch(() => {});
  }

  async #report(report: Partial<TransferReport>): Promise<void> {
    const request = TransferReport.fromPartial({ ...report, permitId: this.permit.id });
    const options = { signal: this.life.signal, timeoutMs: 3 * CALL_TIMEOUT_MS };
    await this.session.channel.client(TransfersDefinition).reportTransfer(request, options);
  }
}
