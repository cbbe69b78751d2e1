// Stock workers look for their gossip peers on the managers' hosts. We do not gossip, so we pass them on.
// A join is one exchange of member lists over TCP. It is encrypted, and the relay need not read it.
import { connect, createServer, type Server, type Socket } from 'node:net';
import { networkInterfaces } from 'node:os';
import { pipeline } from 'node:stream';
import { messageOf } from '../../api/errors.js';
import { type Node, NodeStatus_State } from '../../api/swarmkit.js';
import { isWildcard } from '../../model/address.js';
import { hasStockOverlay } from '../../model/networks.js';
import { isLost } from '../../model/tasks.js';
import type { Runtime } from '../../runtime/runtime.js';
import { onAbort } from '../../runtime/signals.js';
import type { Store } from '../../store/store.js';

const GOSSIP_PORT = 7946;
const CONNECT_TIMEOUT_MS = 1000;
const EXCHANGE_TIMEOUT_MS = 30_000;
const MAX_ATTEMPTS = 8;
const MAX_CONNECTIONS = 256;

export interface GossipRelayOptions {
  readonly runtime: Runtime;
  readonly store: Store;
  /** Where the manager listens. */
  readonly host: string;
  readonly signal: AbortSignal;
  readonly port?: number;
}

/** Every manager picks the same node, so that two newcomers never form an island of their own. */
function targetsFor(nodes: readonly Node[], caller: string): string[] {
  const rank = (node: Node): string => `${node.status?.state === NodeStatus_State.READY ? 0 : 1}${node.id}`;
  return nodes
    .filter((node) => hasStockOverlay(node) && !isLost(node))
    .sort((a, b) => (rank(a) < rank(b) ? -1 : 1))
    .map(({ status }) => status?.addr ?? '')
    .filter((address) => !isWildcard(address) && address !== caller);
}

function reach(host: string, port: number): Promise<Socket | undefined> {
  return new Promise((resolve) => {
    const socket = connect({ host, port, timeout: CONNECT_TIMEOUT_MS, allowHalfOpen: true }, () => resolve(socket));
    socket.on('timeout', () => socket.destroy());
    socket.on('error', () => {}).on('close', () => resolve(undefined));
  });
}

/** Listens only while the cluster has stock nodes, none of them on this host. */
export function startGossipRelay({ runtime, store, host, signal, port = GOSSIP_PORT }: GossipRelayOptions): void {
  const sockets = new Set<Socket>();
  /** The stock nodes' addresses. */
  const stock = new Map<string, string>();
  let server: Server | undefined;

  async function relay(caller: Socket): Promise<void> {
    sockets.add(caller);
    caller.setTimeout(EXCHANGE_TIMEOUT_MS, () => caller.destroy());
    caller.on('error', () => {}).on('close', () => sockets.delete(caller));
    const from = caller.remoteAddress?.replace(/^::ffff:/, '') ?? '';
    for (const address of targetsFor(store.committed.all('node'), from).slice(0, MAX_ATTEMPTS)) {
      const target = caller.destroyed ? undefined : await reach(address, port);
      if (!target) continue;
      target.setTimeout(EXCHANGE_TIMEOUT_MS);
      pipeline(caller, target, () => {});
      pipeline(target, caller, () => {});
      return;
    }
    caller.destroy();
  }

  function adjust(): void {
    const own = ownAddresses(host);
    const wanted = stock.size > 0 && !signal.aborted && ![...stock.values()].some((address) => own.has(address));
    if (wanted && !server) {
      server = createServer({ allowHalfOpen: true }, (caller) => void relay(caller));
      server.maxConnections = MAX_CONNECTIONS;
      server.on('error', (error) => runtime.log.warn(`cannot relay the gossip of stock nodes: ${messageOf(error)}`));
      server.listen(port, isWildcard(host) ? undefined : host);
    } else if (!wanted && server) {
      server.close();
      server = undefined;
      for (const socket of sockets) socket.destroy();
    }
  }

  /** Returns whether anything changed. */
  function note(id: string, node: Node | undefined): boolean {
    const address = hasStockOverlay(node) ? (node?.status?.addr ?? '') : undefined;
    if (address === stock.get(id)) return false;
    if (address === undefined) stock.delete(id);
    else stock.set(id, address);
    return true;
  }

  function load(): void {
    stock.clear();
    for (const node of store.committed.all('node')) note(node.id, node);
    adjust();
  }

  store.onCommit(({ changes }) => {
    if (changes.filter((change) => change.kind === 'node' && note(change.id, change.after)).length > 0) adjust();
  }, signal);
  store.onRestore(load, signal);
  onAbort(signal, adjust);
  load();
}

/** A stock Engine beside us needs the port for itself. */
function ownAddresses(host: string): Set<string> {
  if (!isWildcard(host)) return new Set([host]);
  return new Set(Object.values(networkInterfaces()).flatMap((list) => list?.map(({ address }) => address) ?? []));
}
