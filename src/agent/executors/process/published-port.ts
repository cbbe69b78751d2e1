// One published port of one service. Several nodes on a machine may all want it: the one that binds it balances
// over the tasks of all, which the others tell it on a Unix socket. When that socket closes, they race for the port.

import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { connect, createServer, type Server, type Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { errnoOf, messageOf } from '../../../api/errors.js';
import { jsonLines } from '../../../engine/framing.js';
import { joinHostPort } from '../../../model/address.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { childController, onAbort, unlessAborted } from '../../../runtime/signals.js';
import { supervise } from '../../../runtime/supervise.js';
import { Backoff, deferred, sleep, Wakeup, within } from '../../../runtime/waiting.js';
import { ownFolder } from '../files.js';
import { Balancer } from './balancer.js';

/** Long enough for a service that is being removed to let go. */
const BUSY_WAIT_MS = 2000;

export interface PortKey {
  readonly address: string;
  readonly port: number;
  readonly serviceId: string;
}

export class PublishedPort {
  /** This node's tasks that want the port, and the local port of each that takes traffic. */
  readonly #claims = new Map<string, number | undefined>();
  readonly #peers = new Map<Socket, readonly number[]>();
  readonly #changed = new Wakeup();
  readonly #life: AbortController;
  #served = deferred();
  #obstacle = 'address already in use';

  constructor(
    private readonly runtime: Runtime,
    private readonly key: PortKey,
    signal: AbortSignal,
  ) {
    this.#life = childController(signal);
    void supervise(runtime, 'published port', this.signal, () => this.#run());
  }

  /** Aborts once nobody wants the port. It cannot be claimed again after that. */
  get signal(): AbortSignal {
    return this.#life.signal;
  }

  claim(taskId: string, backend?: number): void {
    this.#claims.set(taskId, backend);
    this.#changed.wake();
  }

  release(taskId: string): void {
    this.#claims.delete(taskId);
    this.#changed.wake();
    this.#endIfUnused();
  }

  /** Rejects if something else holds the port. */
  served(signal: AbortSignal): Promise<void> {
    const { address, port } = this.key;
    const busy = (): Error => new Error(`cannot publish ${joinHostPort(address, port)}: ${this.#obstacle}`);
    return within(this.runtime.clock, BUSY_WAIT_MS, unlessAborted(this.#served.promise, signal), busy);
  }

  #endIfUnused(): void {
    if (this.#claims.size === 0 && this.#peers.size === 0) this.#life.abort();
  }

  #ownBackends(): number[] {
    return [...this.#claims.values()].filter((port) => port !== undefined);
  }

  async #run(): Promise<void> {
    const { signal } = this;
    const backoff = new Backoff(this.runtime.random, 10, 1000);
    while (!signal.aborted) {
      const attempt = childController(signal);
      try {
        const meeting = await meetingPoint(this.key);
        await this.#hold(meeting, attempt.signal).catch(async (error: unknown) => {
          this.#obstacle = errnoOf(error) === 'EADDRINUSE' ? 'address already in use' : messageOf(error);
          await this.#follow(meeting, attempt);
        });
        backoff.reset();
      } catch (error) {
        if (errnoOf(error) === undefined) this.#obstacle = messageOf(error);
      }
      attempt.abort();
      await sleep(this.runtime.clock, backoff.next(), signal);
    }
  }

  async #hold(meeting: string, signal: AbortSignal): Promise<void> {
    const backends = (): number[] => [this.#ownBackends(), ...this.#peers.values()].flat();
    const balancer = new Balancer(this.runtime, backends, signal);
    const front = createServer({ allowHalfOpen: true, noDelay: true }, (client) => void balancer.serve(client));
    const back = createServer((peer) => void this.#hear(peer));
    try {
      await listening(front.listen(this.key.port, this.key.address));
      await rm(meeting, { force: true });
      await listening(back.listen(meeting));
      this.#served.resolve();
      await new Promise<void>((resolve) => onAbort(signal, resolve));
    } finally {
      // In this order, or the next holder's socket could be the one that is unlinked.
      back.close();
      front.close();
      for (const peer of this.#peers.keys()) peer.destroy();
    }
  }

  async #hear(peer: Socket): Promise<void> {
    this.#peers.set(peer, []);
    try {
      for await (const { ports } of jsonLines<{ ports?: unknown }>(peer)) {
        if (Array.isArray(ports)) this.#peers.set(peer, ports.filter(Number.isInteger));
      }
    } catch {
      // The other node has gone, which is all that there is to know.
    }
    this.#peers.delete(peer);
    this.#endIfUnused();
  }

  /** Resolves when the holder has gone, and rejects if it is no node of this cluster. */
  async #follow(meeting: string, attempt: AbortController): Promise<void> {
    const holder = connect(meeting);
    await once(holder, 'connect');
    onAbort(attempt.signal, () => holder.destroy());
    holder.on('error', () => {}).on('close', () => attempt.abort());
    holder.resume();
    this.#served.resolve();
    while (!attempt.signal.aborted) {
      holder.write(`${JSON.stringify({ ports: this.#ownBackends() })}\n`);
      await this.#changed.wait(attempt.signal);
    }
    this.#served = deferred();
  }
}

async function listening(server: Server): Promise<void> {
  await once(server, 'listening');
  // A failed accept loses one connection, and must not end swarmd.
  server.on('error', () => {});
}

async function meetingPoint({ address, port, serviceId }: PortKey): Promise<string> {
  // A socket's path is cut at about a hundred bytes.
  const folder = join(tmpdir().length > 60 ? '/tmp' : tmpdir(), `starling-ports-${process.getuid?.()}`);
  if (!(await ownFolder(folder, 0o700))) throw new Error(`${folder} is not a folder of this user`);
  return join(folder, createHash('sha256').update(`${address} ${port} ${serviceId}`).digest('hex').slice(0, 16));
}

export async function freePort(): Promise<number> {
  const server = createServer();
  await listening(server.listen(0, '127.0.0.1'));
  const { port } = server.address() as { port: number };
  await once(server.close(), 'close');
  return port;
}
