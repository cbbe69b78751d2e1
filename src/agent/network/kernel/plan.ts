// Turns a network's records into the entries of its namespace. A change costs what it touches.

import type { OverlayMember, OverlayService, OverlayTask } from '../../../api/starling.js';
import { subnetsOf } from '../../../model/subnets.js';
import type { OverlayView, Touched } from '../directory.js';
import { DesiredEntries, type Entry } from './desired-entries.js';
import { address, chain, element } from './entries.js';

/** A virtual IP or a published port, with the places that it leads to. */
export interface Frontend {
  /** Which maps it is in, and how a packet's key in them is read. */
  readonly kind: FrontendKind;
  readonly key: string;
  readonly backends: readonly string[];
}

export interface FrontendKind {
  readonly name: string;
  /** Ends a rule that has put a backend's index in the packet's mark. */
  readonly translate: string;
}

/** What differs between an ordinary overlay and the ingress network. */
export interface Layout {
  /** The table, with empty maps. */
  table(): string;
  member(member: OverlayMember): Entry[];
  remoteTask(task: OverlayTask, host: OverlayMember): Entry[];
  service(service: OverlayService): Entry[];
  frontends(service: OverlayService, serving: readonly OverlayTask[]): Frontend[];
}

/** Backends keep their places, and the last ones fill the holes, so that a change is a few elements. */
export function arrange(before: readonly string[], backends: readonly string[]): string[] {
  const unplaced = new Set(backends);
  const kept = Array.from({ length: unplaced.size }, (_, i) => before[i]).map((backend) =>
    backend !== undefined && unplaced.delete(backend) ? backend : undefined,
  );
  const rest = [...unplaced].reverse();
  return kept.map((backend) => backend ?? (rest.pop() as string));
}

export class Plan {
  readonly desired = new DesiredEntries();
  /** By service, then by frontend. */
  readonly #places = new Map<string, Map<string, readonly string[]>>();

  constructor(
    readonly view: OverlayView,
    private readonly nodeId: string,
    readonly layout: Layout,
  ) {
    const gateways = subnetsOf(view.network).map(({ gateway, cidr }) => address(gateway, cidr.prefix));
    this.desired.set('gateways', gateways);
    this.update({ members: view.members.keys(), services: view.services.keys(), tasks: view.tasks.keys() });
  }

  update(touched: Record<keyof Omit<Touched, 'departed'>, Iterable<string>>): void {
    const { view, layout, desired } = this;
    for (const id of touched.members) {
      const member = view.members.get(id);
      desired.set(id, member ? layout.member(member) : []);
    }
    for (const id of touched.tasks) {
      const task = view.tasks.get(id);
      const host = task && task.nodeId !== this.nodeId && view.members.get(task.nodeId);
      desired.set(id, host ? layout.remoteTask(task, host) : []);
    }
    for (const id of touched.services) {
      const service = view.services.get(id);
      desired.set(id, service ? [...layout.service(service), ...this.#balance(service)] : []);
      if (!service) this.#places.delete(id);
    }
  }

  /** Frontends with equally many backends share a chain that draws an index. One with none is in no map. */
  #balance(service: OverlayService): Entry[] {
    const { view } = this;
    const serving = view.rotationOf(service.id);
    const before = this.#places.get(service.id);
    const after = new Map<string, readonly string[]>();
    this.#places.set(service.id, after);
    return this.layout.frontends(service, serving).flatMap(({ kind, key, backends }) => {
      const places = arrange(before?.get(`${kind.name} ${key}`) ?? [], backends);
      after.set(`${kind.name} ${key}`, places);
      if (places.length === 0) return [];
      const picker = `pick_${kind.name}_${places.length}`;
      return [
        chain(picker, `meta mark set numgen random mod ${places.length} ${kind.translate} map @backends_${kind.name}`),
        element(`frontends_${kind.name}`, key, `goto ${picker}`),
        ...places.map((backend, i) => element(`backends_${kind.name}`, `${key} . ${i}`, backend)),
      ];
    });
  }
}
