// One UDP socket at this node's address on each of some networks.
import type { Socket } from 'node:dgram';
import type { ProbePlace } from '../dns/protocol.js';
import { openUdp } from '../dns/sockets.js';

const RETRY_MS = 2000;

interface Held {
  readonly place: ProbePlace;
  socket?: Socket;
  failedAt?: number;
}

export class ProbeSockets {
  readonly #held = new Map<string, Held>();

  constructor(
    private readonly port: number,
    private readonly receive: (bytes: Buffer, reply: (bytes: Buffer) => void) => void,
    private readonly complain: (error: unknown) => void,
  ) {}

  /** Call it again now and then: that retries the sockets that could not be opened. */
  keep(places: readonly ProbePlace[]): void {
    const wanted = new Map(places.map((place) => [place.id, place]));
    for (const [id, { place, socket, failedAt = Number.POSITIVE_INFINITY }] of this.#held) {
      const { address, identity = place.identity } = wanted.get(id) ?? {};
      if (address === place.address && identity === place.identity && performance.now() - failedAt < RETRY_MS) continue;
      socket?.close();
      this.#held.delete(id);
    }
    for (const place of places) if (place.identity && !this.#held.has(place.id)) void this.#open(place);
  }

  send(networkId: string, address: string, port: number, bytes: Buffer): boolean {
    const socket = this.#held.get(networkId)?.socket;
    socket?.send(bytes, port, address);
    return socket !== undefined;
  }

  async #open(place: ProbePlace): Promise<void> {
    const held: Held = { place };
    this.#held.set(place.id, held);
    try {
      const socket = await openUdp(place.path, place.address, this.port);
      if (this.#held.get(place.id) !== held) return void socket.close();
      held.socket = socket
        .on('error', () => {})
        .on('message', (bytes, { address, port }) => {
          if (port > 0) this.receive(bytes, (reply) => this.send(place.id, address, port, reply));
        });
    } catch (error) {
      held.failedAt = performance.now();
      this.complain(error);
    }
  }
}
