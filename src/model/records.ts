// State that Swarm has no field for, kept as Resource objects so that a stock manager can carry it.
import { Extension, Resource } from '../api/swarmkit.js';
import { type Codec, encode } from '../api/wire.js';
import { newId, type Random } from '../runtime/random.js';
import type { View, Writer } from './view.js';

/** The records of one Extension, each a message of starling.v1 under a name. */
export class Records<T> {
  readonly #decoded = new WeakMap<Resource, T>();

  constructor(
    readonly kind: string,
    private readonly typeName: string,
    private readonly codec: Codec<T>,
  ) {}

  /** Resources of all kinds share one set of names. */
  resource(view: View, name: string): Resource | undefined {
    const resource = view.byName('resource', `${this.kind}.${name}`);
    return resource?.kind === this.kind ? resource : undefined;
  }

  get(view: View, name: string): T | undefined {
    const resource = this.resource(view, name);
    return resource && this.valueOf(resource);
  }

  all(view: View): Resource[] {
    return view.find('resource', 'kind', this.kind);
  }

  nameOf({ annotations }: Resource): string {
    return annotations?.name.slice(this.kind.length + 1) ?? '';
  }

  valueOf(resource: Resource): T {
    const value = this.#decoded.get(resource) ?? this.codec.decode(resource.payload?.value ?? Buffer.alloc(0));
    this.#decoded.set(resource, value);
    return value;
  }

  remove(tx: Writer, name: string): void {
    const resource = this.resource(tx, name);
    if (resource) tx.remove('resource', resource.id);
  }

  put(tx: Writer, random: Random, name: string, value: T): Resource {
    const { kind } = this;
    const payload = { typeUrl: `starling.v1.${this.typeName}`, value: encode(this.codec, value) };
    const existing = this.resource(tx, name);
    if (existing) return tx.update('resource', { ...existing, payload });
    if (!tx.byName('extension', kind)) {
      tx.create('extension', Extension.create({ id: newId(random), annotations: { name: kind } }));
    }
    const annotations = { name: `${kind}.${name}` };
    return tx.create('resource', Resource.create({ id: newId(random), annotations, kind, payload }));
  }
}
