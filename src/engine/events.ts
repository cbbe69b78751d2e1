// One connection to the Engine's event stream, kept up for everyone who listens.

import { messageOf } from '../api/errors.js';
import type { Runtime } from '../runtime/runtime.js';
import { Listeners, unlessAborted } from '../runtime/signals.js';
import { supervise } from '../runtime/supervise.js';
import { Backoff, deferred, sleep } from '../runtime/waiting.js';
import type { Engine } from './client.js';
import { jsonLines } from './framing.js';

export interface EngineEvent {
  readonly Type?: string;
  readonly Action?: string;
  readonly Actor?: { readonly ID?: string; readonly Attributes?: Readonly<Record<string, string>> };
}

const FILTERS = { type: ['container', 'network', 'plugin', 'daemon'] };

export class EngineEvents {
  readonly events = new Listeners<[EngineEvent]>();
  /** Fires each time the stream opens. Events may have been missed before it, so look at the Engine again. */
  readonly connected = new Listeners();
  readonly lost = new Listeners();
  #up = deferred();

  constructor(
    private readonly runtime: Runtime,
    private readonly engine: Engine,
    signal: AbortSignal,
  ) {
    void supervise(runtime, 'Engine events', signal, () => this.#follow(signal));
  }

  /** Resolves while the stream is open. No event after that is missed without `connected` firing. */
  whenUp(signal: AbortSignal): Promise<void> {
    return unlessAborted(this.#up.promise, signal);
  }

  async #follow(signal: AbortSignal): Promise<void> {
    const { clock, log, random } = this.runtime;
    const backoff = new Backoff(random, 50, 1000);
    let complained = false;
    while (!signal.aborted) {
      let opened: number | undefined;
      let reason = 'the Docker Engine ended its event stream';
      try {
        // The Engine answers before it subscribes. `since` covers the moment between.
        const query = { filters: FILTERS, since: (clock.now() / 1000).toFixed(3) };
        const response = await this.engine.open('GET', '/events', { query, signal });
        opened = clock.monotonic();
        if (complained) log.info('the Docker Engine is back');
        complained = false;
        this.#up.resolve();
        this.connected.emit();
        for await (const event of jsonLines<EngineEvent>(this.engine.read(response))) this.events.emit(event);
      } catch (error) {
        reason = messageOf(error);
      }
      if (opened !== undefined) {
        this.#up = deferred();
        this.lost.emit();
      }
      if (opened !== undefined && clock.monotonic() - opened > 1000) backoff.reset();
      if (!complained && !signal.aborted) log.warn(`${reason} (waiting for it)`);
      complained = true;
      await sleep(clock, backoff.next(), signal);
    }
  }
}
