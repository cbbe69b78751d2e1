// One agent's stream. It holds the IDs of what the agent has yet to hear, so a slow agent costs bounded memory.

import { type EndpointsMessage, OverlayUpdate } from '../../api/starling.js';
import type { Network } from '../../api/swarmkit.js';
import { DEFAULT_VXLAN_PORT } from '../../model/defaults.js';
import { isIngress } from '../../model/networks.js';
import { clusterOf, type View } from '../../model/view.js';
import { Wakeup } from '../../runtime/waiting.js';
import { type Catalog, type Sheet, TABLES } from './catalog.js';
import { probeKeysOf } from './probe-keys.js';

const RECORDS_PER_MESSAGE = 2000;

/** A node that is not on a network still lists it if containers may attach to it, or if it is ingress. */
type Relation = 'joined' | 'listed';

const isListed = (network: Network): boolean => Boolean(network.spec?.attachable) || isIngress(network);

export class Follower {
  readonly wakeup = new Wakeup();
  /** What the agent was last told of each network. Once off one, it misses changes, and must be told all again. */
  readonly #told = new Map<string, Relation | 'stale'>();
  readonly #unheard = new Map<string, Set<string>>();
  #sent = 0;
  #applied = 0;
  #keysChanged = false;

  constructor(
    readonly nodeId: string,
    private readonly view: View,
    private readonly catalog: Catalog,
  ) {
    for (const id of catalog.networksOf(nodeId)) this.note(id);
    for (const network of view.all('network')) if (isListed(network)) this.note(network.id);
  }

  /** With no record, only looks again at whether the node needs the network. If it `canWait`, the caller wakes us. */
  note(networkId: string, recordId?: string, canWait = false): void {
    const joined = this.#told.get(networkId) === 'joined';
    const relation = this.#relation(networkId);
    if (!joined && this.#told.get(networkId) === relation) return;
    if (joined && relation !== 'joined') this.#told.set(networkId, 'stale');
    const ids = this.#unheard.get(networkId) ?? new Set();
    this.#unheard.set(networkId, ids);
    if (joined && recordId !== undefined) ids.add(recordId);
    if (!canWait || !joined) this.wakeup.wake();
  }

  noteKeys(): void {
    this.#keysChanged = true;
    this.wakeup.wake();
  }

  confirm(sequence: number): void {
    this.#applied = Math.max(this.#applied, Math.min(sequence, this.#sent));
  }

  /** Whether the node's kernel holds all that concerned it up to a version of the catalog. */
  hasApplied(version: number): boolean {
    return this.#applied >= version || (this.#applied > 0 && this.#applied === this.#sent && this.#unheard.size === 0);
  }

  /** All that is new, as of one moment. */
  take(): EndpointsMessage[] {
    const complete = this.#sent === 0;
    const updates = [...this.#unheard].flatMap(([id, ids]) => this.#updates(id, ids));
    this.#unheard.clear();
    if (updates.length === 0 && !complete && !this.#keysChanged) return [];
    this.#keysChanged = false;
    this.#sent = this.catalog.version;
    const groups: OverlayUpdate[][] = [[]];
    let size = 0;
    for (const update of updates) {
      if (size >= RECORDS_PER_MESSAGE) {
        groups.push([]);
        size = 0;
      }
      groups.at(-1)?.push(update);
      size += 1 + update.members.length + update.services.length + update.tasks.length + update.removedIds.length;
    }
    const dataPathPort = clusterOf(this.view)?.VXLANUDPPort || DEFAULT_VXLAN_PORT;
    return groups.map((overlays, i) => ({
      sequence: this.#sent,
      complete: complete && i === 0,
      continued: i < groups.length - 1,
      dataPathPort,
      overlays,
      probeKeys: probeKeysOf(clusterOf(this.view)),
    }));
  }

  /** Every node has an address on ingress, but needs its records only while something is published. */
  #relation(networkId: string): Relation | undefined {
    const sheet = this.catalog.sheets.get(networkId);
    const idle = sheet && isIngress(sheet.network) && sheet.services.size + sheet.tasks.size === 0;
    if (sheet?.members.has(this.nodeId) && !idle) return 'joined';
    const network = this.view.get('network', networkId);
    return network?.driverState && isListed(network) ? 'listed' : undefined;
  }

  #updates(networkId: string, ids: ReadonlySet<string>): OverlayUpdate[] {
    const relation = this.#relation(networkId);
    const sheet = relation === 'joined' ? this.catalog.sheets.get(networkId) : undefined;
    if (relation === this.#told.get(networkId)) return sheet ? recordUpdates(sheet, [...ids]) : [];
    if (relation) this.#told.set(networkId, relation);
    else this.#told.delete(networkId);
    const network = relation && (this.view.get('network', networkId) ?? sheet?.network);
    const fresh = { ...OverlayUpdate.fromPartial({ networkId, reset: true, joined: !!sheet }), network };
    const all = sheet ? TABLES.flatMap((table) => [...sheet[table].keys()]) : [];
    return [fresh, ...(sheet ? recordUpdates(sheet, all) : [])];
  }
}

function recordUpdates(sheet: Sheet, ids: readonly string[]): OverlayUpdate[] {
  const updates: OverlayUpdate[] = [];
  for (let start = 0; start < ids.length; start += RECORDS_PER_MESSAGE) {
    const update = OverlayUpdate.fromPartial({ networkId: sheet.network.id, joined: true });
    for (const id of ids.slice(start, start + RECORDS_PER_MESSAGE)) {
      const [task, service, member] = [sheet.tasks.get(id), sheet.services.get(id), sheet.members.get(id)];
      if (task) update.tasks.push(task);
      else if (service) update.services.push(service);
      else if (member) update.members.push(member);
      else update.removedIds.push(id);
    }
    updates.push(update);
  }
  return updates;
}
