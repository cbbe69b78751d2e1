// Passes IPv6 clients on to the IPv4 mesh, which the kernel cannot do.
import { createSocket, type Socket as UdpSocket } from 'node:dgram';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';

export const MAX_UDP_FLOWS = 4096;
const MAX_TCP_CONNECTIONS = 16_384;
const UDP_IDLE_MS = 120_000;
const KEEPALIVE_MS = 60_000;

interface Listener {
  readonly port: number;
  close(): void;
}

async function relayTcp(from: string, host: string, port: number): Promise<Listener> {
  const options = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEPALIVE_MS };
  const server = createServer(options, (client) => {
    const task = connect({ ...options, host, port });
    client.on('error', () => task.destroy()).pipe(task);
    task.on('error', () => client.destroyed || client.resetAndDestroy()).pipe(client);
  });
  server.maxConnections = MAX_TCP_CONNECTIONS;
  await once(server.listen(0, from), 'listening');
  server.on('error', () => {});
  return { port: (server.address() as AddressInfo).port, close: () => server.close() };
}

async function relayUdp(from: string, host: string, port: number): Promise<Listener> {
  const server = createSocket('udp6');
  /** The one that has been idle longest comes first. */
  const flows = new Map<string, { readonly socket: UdpSocket; readonly idle: NodeJS.Timeout }>();
  const end = (key: string): void => {
    clearTimeout(flows.get(key)?.idle);
    flows.get(key)?.socket.close();
    flows.delete(key);
  };
  server.on('message', (message, client) => {
    if (client.port === 0) return;
    const key = `${client.address} ${client.port}`;
    let flow = flows.get(key);
    if (!flow) {
      if (flows.size >= MAX_UDP_FLOWS) end(flows.keys().next().value as string);
      const [socket, idle] = [createSocket('udp4'), setTimeout(() => end(key), UDP_IDLE_MS)];
      socket.on('error', () => {});
      socket.on('message', (reply, sender) => {
        if (sender.address !== host || sender.port !== port) return;
        idle.refresh();
        server.send(reply, client.port, client.address, () => {});
      });
      flow = { socket, idle };
    }
    flows.delete(key);
    flows.set(key, flow);
    flow.idle.refresh();
    flow.socket.send(message, port, host, () => {});
  });
  await once(server.bind(0, from), 'listening');
  server.on('error', () => {});
  return {
    port: server.address().port,
    close() {
      for (const key of flows.keys()) end(key);
      server.close();
    },
  };
}

/** It listens on ports of the kernel's choice, to which the host's rules lead, so it takes none from a program. */
export class Relay {
  readonly #listeners = new Map<string, Listener>();

  constructor(
    private readonly from: string,
    private readonly to: string,
  ) {}

  /** Takes published ports such as `80/tcp`, and says where it listens for each. Open connections run on. */
  async serve(ports: readonly string[]): Promise<Record<string, number>> {
    const wanted = new Set(ports);
    for (const [name, listener] of this.#listeners) {
      if (!wanted.has(name) && this.#listeners.delete(name)) listener.close();
    }
    for (const name of wanted) {
      const [, port, protocol] = /^(\d+)\/(tcp|udp)$/.exec(name) ?? [];
      if (!port || this.#listeners.has(name)) continue;
      this.#listeners.set(name, await (protocol === 'tcp' ? relayTcp : relayUdp)(this.from, this.to, Number(port)));
    }
    return Object.fromEntries([...this.#listeners].map(([name, { port }]) => [name, port]));
  }
}
