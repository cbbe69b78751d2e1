// The Engine loads a plugin that it does not manage at its first use, and lists it only from then on. A task is placed
// by that list, so it could never be the first use. We therefore look in the plugin folders ourselves.
import type { PluginDescription } from '../api/swarmkit.js';
import type { Clock } from '../runtime/clock.js';
import { Listeners } from '../runtime/signals.js';
import { sleep } from '../runtime/waiting.js';
import type { Plugins } from './plugins.js';

const LOOK_EVERY_MS = 3000;
const LONGEST_RETRY_MS = 60_000;
/** The Engine takes log drivers only from plugins that it manages. */
const TYPES = new Map([
  ['volumedriver', 'Volume'],
  ['networkdriver', 'Network'],
]);

interface Found {
  readonly life: AbortController;
  drivers: readonly PluginDescription[];
}

export class UnmanagedDrivers {
  readonly changed = new Listeners();
  readonly #found = new Map<string, Found>();

  /** `others` are sockets that do not speak Docker's plugin protocol. */
  constructor(
    private readonly clock: Clock,
    private readonly plugins: Pick<Plugins, 'unmanagedNames' | 'capabilitiesOf'>,
    private readonly others: readonly string[] = [],
  ) {}

  get all(): PluginDescription[] {
    return [...this.#found.values()].flatMap(({ drivers }) => drivers);
  }

  async watch(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      this.#update((await this.plugins.unmanagedNames()).filter((name) => !this.others.includes(name)));
      await sleep(this.clock, LOOK_EVERY_MS, signal);
    }
    this.#update([]);
  }

  #update(names: readonly string[]): void {
    for (const [name, { life, drivers }] of this.#found) {
      if (names.includes(name)) continue;
      life.abort();
      this.#found.delete(name);
      if (drivers.length > 0) this.changed.emit();
    }
    for (const name of names) if (!this.#found.has(name)) void this.#ask(name);
  }

  async #ask(name: string): Promise<void> {
    const found: Found = { life: new AbortController(), drivers: [] };
    const { signal } = found.life;
    this.#found.set(name, found);
    for (let pauseMs = LOOK_EVERY_MS; !signal.aborted; pauseMs = Math.min(2 * pauseMs, LONGEST_RETRY_MS)) {
      const capabilities = await this.plugins.capabilitiesOf(name).catch(() => undefined);
      if (capabilities) {
        const types = capabilities.flatMap((capability) => TYPES.get(capability.toLowerCase()) ?? []);
        found.drivers = types.map((type) => ({ type, name }));
        if (types.length > 0) this.changed.emit();
        return;
      }
      await sleep(this.clock, pauseMs, signal);
    }
  }
}
