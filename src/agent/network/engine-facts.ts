// What differs between Engines, for the data plane. It is asked once for each run of the Engine.
import type { Engine } from '../../engine/client.js';
import type { EngineEvents } from '../../engine/events.js';

/** Short, since a booting Engine calls our driver before it answers anyone. */
export const LOOK_UP_TIMEOUT_MS = 3000;

export interface Facts {
  /** Where it keeps its containers' files. */
  readonly rootFolder: string;
  /** It writes the addresses that a driver gave it into /etc/hosts as `::ffff:10.0.0.2`. */
  readonly mapsAddresses: boolean;
  /** Its resolver forwards queries from a container whose networks are all internal. */
  readonly forwardsFromInternal: boolean;
}

const rankOf = (version: string): number => version.split('.').reduce((rank, part) => rank * 1000 + Number(part), 0);

export function factsOf(info: { readonly ServerVersion?: unknown; readonly DockerRootDir?: unknown } | null): Facts {
  const version = /\d+\.\d+\.\d+/.exec(String(info?.ServerVersion))?.[0] ?? '';
  const atLeast = (other: string): boolean => rankOf(version) >= rankOf(other);
  const between = (first: string, fixed: string): boolean => atLeast(first) && !atLeast(fixed);
  return {
    rootFolder: String(info?.DockerRootDir),
    mapsAddresses: between('28.0.0', '29.1.0'),
    forwardsFromInternal: !between('23.0.11', '24.0.0') && !between('25.0.5', '26.1.3'),
  };
}

export class EngineFacts {
  #known: Facts | undefined;

  constructor(
    private readonly engine: Engine,
    events: EngineEvents,
    private readonly signal: AbortSignal,
  ) {
    events.connected.add(() => {
      this.#known = undefined;
      // The answer costs the Engine several processes, which the first containers would each start and wait for.
      this.get(LOOK_UP_TIMEOUT_MS).catch(() => {});
    }, signal);
  }

  async get(timeoutMs: number): Promise<Facts> {
    this.#known ??= factsOf(await this.engine.json('GET', '/info', { signal: this.signal, timeoutMs }));
    return this.#known;
  }
}
