// Probes the nodes that carry this node's backends, each over one network that the two share.
import { messageOf } from '../../../api/errors.js';
import { isIngress } from '../../../model/networks.js';
import type { Timer } from '../../../runtime/clock.js';
import { newId } from '../../../runtime/random.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { Listeners, onAbort } from '../../../runtime/signals.js';
import type { Directory, OverlayView } from '../directory.js';
import type { ProbePlace } from '../dns/protocol.js';
import type { Kernel } from '../kernel/kernel.js';
import { ipv4Of, namespacePath } from '../kernel/names.js';
import { ANSWER_PORT, PROBE_PORT } from './datagrams.js';
import { ProbeSockets } from './probe-sockets.js';
import { type Peer, Prober, ROUND_MS } from './prober.js';

type Namespaces = Pick<Kernel, 'identityOf'>;

export function probePlaceOf(view: OverlayView, nodeId: string, kernel: Namespaces): ProbePlace[] {
  const { id } = view.network;
  const address = ipv4Of(view.members.get(nodeId)?.addresses ?? []);
  return address ? [{ id, path: namespacePath(id), identity: kernel.identityOf(id), address }] : [];
}

export class Peers {
  /** A peer has fallen silent, has returned, or says something new. */
  readonly changed = new Listeners<[nodeId: string]>();
  readonly probed = new Listeners();
  readonly #prober: Prober;
  readonly #sockets: ProbeSockets;
  #routes = new Map<string, { readonly view: OverlayView; readonly address: string }>();
  #views: readonly OverlayView[] = [];
  #stale = false;
  #timer: Timer | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly signal: AbortSignal,
    private readonly nodeId: string,
    private readonly directory: Directory,
    private readonly kernel: Namespaces,
    hasLeader: () => boolean,
    hasAnswered: (peerId: string) => boolean = () => false,
  ) {
    this.#prober = new Prober({
      nodeId,
      run: newId(runtime.random),
      random: runtime.random,
      keys: () => directory.probeKeys,
      send: (peerId, bytes) => {
        const route = this.#routes.get(peerId);
        return route !== undefined && this.#sockets.send(route.view.network.id, route.address, ANSWER_PORT, bytes);
      },
      mustAnswer: (peerId) =>
        hasAnswered(peerId) || (!hasLeader() && (this.#routes.get(peerId)?.view.members.get(peerId)?.version ?? 0) > 0),
      changed: (peerId) => this.changed.emit(peerId),
    });
    let complaint = '';
    this.#sockets = new ProbeSockets(
      PROBE_PORT,
      (bytes) => this.#prober.receive(bytes),
      (error) => {
        if (messageOf(error) !== complaint) runtime.log.warn(`cannot probe other nodes: ${messageOf(error)}`);
        complaint = messageOf(error);
      },
    );
    onAbort(signal, () => {
      this.#timer?.cancel();
      this.#sockets.keep([]);
    });
  }

  peer(id: string): Peer | undefined {
    return this.#prober.peer(id);
  }

  ids(): Iterable<string> {
    return this.#routes.keys();
  }

  doubted(): string[] {
    return this.#prober.doubted();
  }

  /** The directory has changed. A node with no peers keeps no timer. */
  sync(): void {
    this.#stale = true;
    this.#schedule();
  }

  #schedule(): void {
    if (!this.signal.aborted) this.#timer ??= this.runtime.clock.after(ROUND_MS, () => this.#round());
  }

  #round(): void {
    this.#timer = undefined;
    if (this.#stale) this.#choose();
    this.#sockets.keep(this.#views.flatMap((view) => probePlaceOf(view, this.nodeId, this.kernel)));
    this.#prober.probe();
    this.probed.emit();
    if (this.#routes.size > 0) this.#schedule();
  }

  /** Ingress comes first, since one socket there reaches most peers. A peer answers wherever it has a task. */
  #choose(): void {
    const { overlays, probeKeys } = this.directory;
    const views = probeKeys.length > 0 ? [...overlays.values()] : [];
    views.sort((a, b) => Number(isIngress(b.network)) - Number(isIngress(a.network)));
    this.#stale = false;
    this.#routes = new Map();
    for (const view of views) {
      for (const { nodeId, serviceId, serving } of view.tasks.values()) {
        if (!serving || !serviceId || nodeId === this.nodeId || this.#routes.has(nodeId)) continue;
        const member = view.members.get(nodeId);
        const address = member && !member.ignoresProbes && ipv4Of(member.addresses);
        if (address) this.#routes.set(nodeId, { view, address });
      }
    }
    this.#views = [...new Set([...this.#routes.values()].map(({ view }) => view))];
    this.#prober.setPeers(new Set(this.#routes.keys()));
  }
}
