// Keeps our rules on the host in place, also after a firewall has been reloaded.
import { equal } from '../../../api/equal.js';
import { DATA_PATH_LABELS } from '../../../model/networks.js';
import { clusterPorts, type HeldPort, heldPortsLabel, THE_CLUSTER } from '../../../model/ports.js';
import type { Timer } from '../../../runtime/clock.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { Listeners, onAbort } from '../../../runtime/signals.js';
import type { Directory } from '../directory.js';
import { Reconciler } from '../reconciler.js';
import { onHost } from './commands.js';
import { HeldPorts } from './held-ports.js';
import { type HostState, hostStateOf, hostTable, publishedPorts, udpRoutesOf } from './host-table.js';
import { MeshIpv6 } from './mesh-ipv6.js';
import { Monitor } from './monitor.js';
import { DROP_TABLE, MESH_LINK, TABLE } from './names.js';

const ACCEPTS = ['-i', '-o'].map((way) => `${way} ${MESH_LINK.outer} -j ACCEPT`);
const listTable = (): Promise<string> => onHost.run(['nft', `list table ${TABLE}`]).catch(() => '');

/**
 * Docker may set FORWARD's policy to DROP, which no accept in our own table can undo. Ours go after the
 * administrator's rules in DOCKER-USER. Where FORWARD does not lead there, as after a flush, they go in FORWARD.
 */
async function setAccepts(program: 'iptables' | 'ip6tables', wanted: boolean): Promise<void> {
  const iptables = (line: string): Promise<string> => onHost.run([program, '--wait', ...line.split(' ')]);
  const rules = (await iptables('--list-rules')).split('\n');
  const viaDocker = rules.includes('-A FORWARD -j DOCKER-USER');
  const home = viaDocker ? 'DOCKER-USER' : rules.includes('-P FORWARD DROP') ? 'FORWARD' : undefined;
  for (const chain of ['DOCKER-USER', 'FORWARD']) {
    const end = rules.filter((rule) => rule.startsWith(`-A ${chain} `)).indexOf(`-A ${chain} -j RETURN`);
    for (const accept of ACCEPTS) {
      const [needed, present] = [wanted && chain === home, rules.includes(`-A ${chain} ${accept}`)];
      if (needed && !present) await iptables(end < 0 ? `-A ${chain} ${accept}` : `-I ${chain} ${end + 1} ${accept}`);
      if (!needed && present) await iptables(`-D ${chain} ${accept}`);
    }
  }
}

/** The kernel tells of no new listener, so they are looked for while something is published. */
const LISTENERS_MS = 5000;

interface HostSources {
  managerPorts(): readonly number[];
  tunnelPort(): number | undefined;
}

interface Written {
  readonly mesh: boolean;
  readonly routed: boolean;
  readonly udp: ReadonlyMap<string, string>;
  readonly script: string;
  readonly listing: string;
}

export class HostRules {
  /** `labels` would now answer differently. */
  readonly changed = new Listeners();
  readonly #reconciler: Reconciler;
  readonly #monitor: Monitor;
  readonly #listeners = new HeldPorts();
  readonly #ipv6: MeshIpv6;
  /** Absent until the first run. */
  #written: Written | undefined;
  #suspect = false;
  #tableSuspect = false;
  #held: readonly HeldPort[] = [];
  #review: Timer | 'due' | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly signal: AbortSignal,
    private readonly directory: Directory,
    private readonly sources: HostSources,
  ) {
    this.#reconciler = new Reconciler(runtime, signal, "set the host's firewall rules", () => this.#reconcile());
    this.#ipv6 = new MeshIpv6(runtime, signal, () => void this.sync());
    this.#monitor = new Monitor(signal, ['nft', 'monitor'], (line) => {
      if (/^delete .*\bDOCKER-USER\b|^(add|delete) chain ip filter FORWARD/.test(line)) void this.repair();
      else if (/^delete .*\bstarling\b/.test(line)) {
        this.#tableSuspect = true;
        void this.sync();
      }
    });
    onAbort(signal, () => typeof this.#review === 'object' && this.#review.cancel());
  }

  sync(): Promise<void> {
    return this.#reconciler.request();
  }

  /** Like `sync`, but looks at what is really there. */
  repair(): Promise<void> {
    this.#suspect = true;
    return this.sync();
  }

  idle(): Promise<void> {
    return this.#reconciler.idle();
  }

  labels(): Record<string, string> {
    return this.#held.length > 0 ? { [DATA_PATH_LABELS.heldPorts]: heldPortsLabel(this.#held) } : {};
  }

  /**
   * Says whether our table is there. An earlier release's may have taken the managers' ports, and then no leader could
   * be found to put that right.
   */
  async takeOver(): Promise<boolean> {
    const ports = [...new Set(this.sources.managerPorts())];
    const listing = await listTable();
    if (ports.some((port) => new RegExp(`tcp \\. ${port}\\b.* dnat `).test(listing))) {
      await onHost.batch('nft', [`insert rule ${TABLE} publish tcp dport { ${ports.join(', ')} } return`]);
    }
    return listing !== '';
  }

  async #reconcile(): Promise<void> {
    const state = hostStateOf(this.directory);
    if (!state && !this.directory.known) return;
    const held = await this.#findHeld(state);
    const ipv6 = await this.#ipv6.open([...publishedPorts(state, 6)], state?.dualStack ?? false);
    const facts = { held, ipv6, tunnelPort: this.sources.tunnelPort() };
    const script = state ? hostTable(state, facts) : '';
    const [mesh, routed, udp] = [state?.mesh ?? false, ipv6?.routed ?? false, udpRoutesOf(state, facts)];
    const before = this.#written;
    const suspect = this.#suspect || !before;
    const tableSuspect = this.#tableSuspect;
    this.#suspect = false;
    this.#tableSuspect = false;
    this.#monitor.run(state !== undefined);
    try {
      const found = suspect || tableSuspect ? await listTable() : before.listing;
      const intact = before ? before.script === script && before.listing === found : !script && !found;
      if (!intact) await onHost.batch('nft', [...DROP_TABLE, script]);
      // Whatever has changed our table may have reloaded the whole firewall.
      if (suspect || found !== before.listing || before.mesh !== mesh) await setAccepts('iptables', mesh);
      if (routed ? suspect || !before?.routed : before?.routed) await setAccepts('ip6tables', routed);
      // A table that was there when we started had the same ports, as far as anyone can tell.
      if (!intact) await forgetFlows(found ? (before?.udp ?? udp) : new Map(), udp);
      this.#written = { mesh, routed, udp, script, listing: intact ? found : await this.#readBack(script) };
    } catch (error) {
      this.#suspect = true;
      throw error;
    }
    if (equal(held, this.#held)) return;
    this.#held = held;
    this.changed.emit();
  }

  /** The monitor also reports our own write. This look covers all that it has said so far. */
  async #readBack(script: string): Promise<string> {
    this.#tableSuspect = false;
    const listing = await listTable();
    if (script && !listing) throw new Error('our table was gone as soon as it was written');
    return listing;
  }

  /** The published ports that the cluster needs for itself, or that a program of this host has. */
  async #findHeld(state: HostState | undefined): Promise<HeldPort[]> {
    const published = publishedPorts(state);
    const reserved = [...clusterPorts(this.sources.managerPorts(), this.directory.dataPathPort).keys()];
    const taken = reserved.filter((port) => published.delete(port));
    await this.#listeners.publish(published);
    if (this.#review === 'due') {
      await this.#listeners.review();
      this.#review = undefined;
    }
    if (published.size > 0 && !this.signal.aborted) {
      this.#review ??= this.runtime.clock.after(LISTENERS_MS, () => {
        this.#review = 'due';
        void this.sync();
      });
    }
    return [...taken.map((port) => ({ port, address: '', program: THE_CLUSTER })), ...this.#listeners.all];
  }
}

/** NAT is decided by a flow's first packet, and a busy UDP flow never has another first. */
async function forgetFlows(old: ReadonlyMap<string, string>, current: ReadonlyMap<string, string>): Promise<void> {
  const { innerAddress, innerAddress6, outerAddress6 } = MESH_LINK;
  for (const port of new Set([...old.keys(), ...current.keys()])) {
    if (old.get(port) === current.get(port)) continue;
    const ours = [innerAddress, innerAddress6, outerAddress6].map((address) => ['--reply-src', address]);
    for (const which of current.has(port)
      ? [
          ['--family', 'ipv4'],
          ['--family', 'ipv6'],
        ]
      : ours) {
      // It fails if there are none.
      await onHost.run(['conntrack', '--delete', '--proto', 'udp', '--orig-port-dst', port, ...which]).catch(() => {});
    }
  }
}
