// Keeps the tunnel up while the node is on an encrypted network, with the right peers, and rotates its key.
import { connect, type Socket } from 'node:net';
import type { OverlayMember } from '../../../api/starling.js';
import { DATA_PATH_LABELS, isEncrypted, isTunnelKey } from '../../../model/networks.js';
import type { Timer } from '../../../runtime/clock.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { childController, Listeners, onAbort } from '../../../runtime/signals.js';
import { supervise } from '../../../runtime/supervise.js';
import { sleep } from '../../../runtime/waiting.js';
import type { Directory } from '../directory.js';
import { Reconciler } from '../reconciler.js';
import type { LocalPath } from './data-path.js';
import { TUNNEL, userspaceSocket } from './names.js';
import { choosePeers } from './tunnel-peers.js';
import * as wireguard from './wireguard.js';

const KEY_LIFETIME_MS = 12 * 3_600_000;
/** With keepalives, WireGuard shakes hands with a live peer about every two minutes. */
const LIVE_MS = 180_000;
/** How long the peers have to take up a new key. */
const UPTAKE_MS = 3000;
/** How often the handshakes are read while a peer has two keys. */
const SPARES_MS = 500;

export interface TunnelHost {
  readonly runtime: Runtime;
  readonly signal: AbortSignal;
  readonly nodeId: string;
  readonly directory: Directory;
  path(): LocalPath;
  /** Resolves once the host's rules lead to the tunnel's `port`. */
  guarded(): Promise<void>;
}

export class Tunnel {
  /** `labels` would now answer differently. */
  readonly changed = new Listeners();
  /** Where the device listens, while there is one. */
  port: number | undefined;
  readonly #reconciler: Reconciler;
  /** The keys on the device, and those that the managers are told of. They differ during a rotation. */
  #active: wireguard.KeyPair | undefined;
  #announced: wireguard.KeyPair | undefined;
  /** The keys that a failed rotation went back to. They need no leader's word, since the peers have kept them. */
  #fallback: wireguard.KeyPair | undefined;
  #peers: readonly wireguard.Peer[] | undefined;
  #sparesTimer: Timer | undefined;
  /** What the device was made for, and what it was told. Empty when it must be looked at again. */
  #built = '';
  #configured = '';
  #rotating: AbortController | undefined;
  #daemon: Socket | undefined;

  constructor(
    private readonly host: TunnelHost,
    private readonly keyLifetimeMs = KEY_LIFETIME_MS,
  ) {
    this.#reconciler = new Reconciler(host.runtime, host.signal, 'set up the encrypted tunnel', () =>
      this.#reconcile(),
    );
    onAbort(host.signal, () => {
      this.#daemon?.destroy();
      this.#sparesTimer?.cancel();
    });
  }

  /** The key lives in the device alone, so it outlasts swarmd, and a reboot brings a new one. */
  async load(): Promise<void> {
    if (this.#active || !(await wireguard.hasWireGuard())) return;
    const found = await wireguard.readDevice();
    this.port = found?.port;
    this.#active = this.#announced = found?.keys ?? wireguard.keyPair();
    this.changed.emit();
  }

  get available(): boolean {
    return this.#active !== undefined;
  }

  /** A leader that relays no keys knows only `encryption`: with it, it keeps this node on the networks that it is on. */
  labels(): Record<string, string> {
    if (!this.#announced || this.host.path().wireguard) return {};
    const { key, encryption } = DATA_PATH_LABELS;
    return { [key]: this.#announced.key, ...(this.port !== undefined && { [encryption]: 'wireguard' }) };
  }

  sync(): Promise<void> {
    return this.#reconciler.request();
  }

  async repair(): Promise<void> {
    await this.idle();
    this.#built = '';
    await this.sync();
  }

  idle(): Promise<void> {
    return this.#reconciler.idle();
  }

  #members(): Map<string, OverlayMember> {
    const views = [...this.host.directory.overlays.values()].filter(({ network }) => isEncrypted(network));
    return new Map(views.flatMap(({ members }) => [...members]));
  }

  async #reconcile(): Promise<void> {
    const { host } = this;
    const members = this.#members();
    if (!this.#active || (members.size === 0 && !host.directory.known)) return;
    if (members.size === 0 || host.path().wireguard) return this.#close();
    const path = host.path();
    const shape = `${path.address} ${path.mtu}`;
    if (this.#built !== shape) {
      this.#configured = '';
      await this.#setPort(await wireguard.ensureDevice(path));
      this.#built = shape;
      this.#watchDaemon();
    }
    const listed = members.get(host.nodeId)?.tunnelKey;
    // The peers hear of our new key when we do.
    const announced = this.#announced;
    const keys = announced && (listed === announced.key || announced === this.#fallback) ? announced : this.#active;
    if (listed) {
      this.#peers = [...members.values()]
        .filter(({ id, tunnelKey }) => id !== host.nodeId && isTunnelKey(tunnelKey))
        .map(({ tunnelKey, dataPath }) => ({ key: tunnelKey, address: dataPath }));
    }
    if (this.#peers) await this.#configure(keys, this.#peers);
    if (this.#rotating) return;
    this.#rotating = childController(host.signal);
    const { signal } = this.#rotating;
    void supervise(host.runtime, 'tunnel key rotation', signal, () => this.#rotateKeys(signal));
  }

  async #configure(keys: wireguard.KeyPair, listed: readonly wireguard.Peer[]): Promise<void> {
    const { runtime, directory, signal } = this.host;
    const ports = { listenPort: this.port ?? 0, peerPort: directory.dataPathPort };
    const textOf = (peers: readonly wireguard.Peer[]): string => JSON.stringify([keys.key, peers, ports]);
    if (textOf(listed) === this.#configured) return;
    const peers = choosePeers(listed, await wireguard.knownPeers(), ports.peerPort, runtime.clock.now());
    if (textOf(peers) !== this.#configured) {
      await wireguard.configure({ secret: keys.secret, peers, ...ports }, keys !== this.#active);
      this.#active = keys;
      this.#configured = textOf(peers);
    }
    this.#sparesTimer?.cancel();
    if (peers.length > listed.length && !signal.aborted) {
      this.#sparesTimer = runtime.clock.after(SPARES_MS, () => void this.sync());
    }
  }

  async #setPort(port: number | undefined): Promise<void> {
    const before = this.port;
    this.port = port;
    if (before !== port) this.changed.emit();
    await this.host.guarded();
  }

  async #close(): Promise<void> {
    if (this.port === undefined && !this.#built && !(await wireguard.hasNamespace())) return;
    this.#rotating?.abort();
    this.#daemon?.destroy();
    this.#rotating = this.#daemon = this.#peers = undefined;
    this.#built = '';
    await wireguard.removeDevice();
    await this.#setPort(undefined);
  }

  /** The socket of wireguard-go closes when it dies. The kernel's device has none. */
  #watchDaemon(): void {
    if (this.#daemon || this.host.signal.aborted) return;
    let connected = false;
    const socket = connect(userspaceSocket(TUNNEL.device), () => (connected = true));
    this.#daemon = socket.on('error', () => {}).resume();
    socket.on('close', () => {
      if (this.#daemon !== socket) return;
      this.#daemon = undefined;
      if (connected) this.repair().catch(() => {});
    });
  }

  async #rotateKeys(signal: AbortSignal): Promise<void> {
    for (let wait = this.keyLifetimeMs; ; ) {
      await sleep(this.host.runtime.clock, wait, signal);
      if (signal.aborted) return;
      wait = (await this.#rotate(signal)) ? this.keyLifetimeMs : Math.max(UPTAKE_MS, this.keyLifetimeMs / 12);
    }
  }

  /** A peer whose swarmd is away cannot hear of a new key, and its traffic matters more than the key's age. */
  async #rotate(signal: AbortSignal): Promise<boolean> {
    const { clock, log } = this.host.runtime;
    const members = this.#members();
    const before = await wireguard.lastHandshakes();
    const live = [...members.values()].filter(({ tunnelKey }) => (before.get(tunnelKey) ?? 0) > clock.now() - LIVE_MS);
    const old = this.#active;
    if (members.get(this.host.nodeId)?.tunnelKey !== old?.key || live.some(({ down }) => down)) return false;
    const began = Math.floor(clock.now() / 1000) * 1000;
    this.#announce(wireguard.keyPair());
    await sleep(clock, UPTAKE_MS, signal);
    if (signal.aborted) return false;
    const [after, now] = [await wireguard.lastHandshakes(), this.#members()];
    const deaf = live.filter(({ id }) => (after.get(now.get(id)?.tunnelKey ?? '') ?? began) < began);
    if (this.#active !== old && deaf.length === 0) {
      log.info("rotated the tunnel's key");
      return true;
    }
    log.warn(
      { nodes: deaf.map(({ id }) => id) },
      "the tunnel's new key did not reach every peer, so the old one stays",
    );
    this.#fallback = old;
    this.#announce(old);
    void this.sync();
    return false;
  }

  #announce(keys: wireguard.KeyPair | undefined): void {
    this.#announced = keys;
    this.changed.emit();
  }
}
