// Hands each connection to the next task that accepts it.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import type { Runtime } from '../../../runtime/runtime.js';
import { onAbort } from '../../../runtime/signals.js';
import { Backoff, sleep } from '../../../runtime/waiting.js';

/** A process is running a little before it listens, so a client is kept waiting this long. */
const TIMEOUT_MS = 5000;

export class Balancer {
  #turn = 0;

  constructor(
    private readonly runtime: Runtime,
    /** Ports on loopback. */
    private readonly backends: () => readonly number[],
    /** Aborting it cuts every connection. */
    private readonly signal: AbortSignal,
  ) {}

  async serve(client: Socket): Promise<void> {
    client.on('error', () => {});
    client.once(
      'close',
      onAbort(this.signal, () => client.destroy()),
    );
    const backend = await this.#connect(client);
    if (!backend || client.destroyed) {
      backend?.destroy();
      client.destroy();
      return;
    }
    backend.on('error', () => client.destroy());
    client.once('close', () => backend.destroySoon());
    client.pipe(backend).pipe(client);
  }

  async #connect(client: Socket): Promise<Socket | undefined> {
    const { clock, random } = this.runtime;
    const deadline = clock.monotonic() + TIMEOUT_MS;
    const backoff = new Backoff(random, 20, 200);
    while (!client.destroyed && clock.monotonic() < deadline) {
      const ports = this.backends();
      const first = this.#turn++;
      for (let i = 0; i < ports.length; i++) {
        try {
          const port = ports[(first + i) % ports.length] as number;
          const backend = connect({ host: '127.0.0.1', port, allowHalfOpen: true, noDelay: true });
          await once(backend, 'connect');
          return backend;
        } catch {
          // Try the next.
        }
      }
      await sleep(clock, backoff.next(), this.signal);
    }
    return undefined;
  }
}
