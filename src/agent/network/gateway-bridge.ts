// Keeps docker_gwbridge as its owner made it. Stock Swarm holds it with an endpoint, which the Engine's API cannot
// make without a container. So a prune takes it from an idle node, and we put it back.
import { existsSync } from 'node:fs';
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { messageOf } from '../../api/errors.js';
import { type Engine, EngineError, hasStatus, ignoreStatus, path } from '../../engine/client.js';
import type { EngineEvents } from '../../engine/events.js';
import { GATEWAY_BRIDGE } from '../../model/networks.js';
import { Mutex } from '../../runtime/mutex.js';
import type { Runtime } from '../../runtime/runtime.js';
import { ENGINE_TIMEOUT_MS, type EngineNetwork, settingsOf } from './engine-networks.js';
import { RUN_FOLDER } from './kernel/names.js';

const FORMAT = 1;
/** It need not outlast a reboot: the Engine's own record does. */
const FILE = `${RUN_FOLDER}/gateway-bridge.json`;

export class GatewayBridge {
  readonly #turns = new Mutex();

  constructor(
    private readonly runtime: Runtime,
    private readonly signal: AbortSignal,
    private readonly engine: Engine,
  ) {}

  /** A plain removal is left alone until a task needs the bridge, so that its owner can make it anew. */
  watch(events: EngineEvents): void {
    const keep = (): void =>
      void this.keep().catch((error: unknown) =>
        this.runtime.log.debug(`cannot look at ${GATEWAY_BRIDGE}: ${messageOf(error)}`),
      );
    events.events.add(({ Type, Action, Actor }) => {
      const made = Action === 'create' && Actor?.Attributes?.name === GATEWAY_BRIDGE;
      if (Type === 'network' && (made || Action === 'prune')) keep();
    }, this.signal);
    events.connected.add(keep, this.signal);
    keep();
  }

  /** For a bridge that was just seen to be missing. False if there has been none, which leaves it to the Engine. */
  async restore(): Promise<boolean> {
    if (!existsSync(FILE)) return false;
    await this.keep();
    return true;
  }

  /** Notes the bridge's settings if it is there, and restores it if it is not. */
  keep(): Promise<void> {
    return this.#turns.run(async () => {
      const request = { signal: this.signal, timeoutMs: ENGINE_TIMEOUT_MS };
      const found = await this.engine
        .json<EngineNetwork>('GET', path`/networks/${GATEWAY_BRIDGE}`, request)
        .catch(ignoreStatus(404));
      const noted = await readFile(FILE, 'utf8').catch(() => undefined);
      if (found) return this.#note(found, noted);
      const { format, settings } = JSON.parse(noted ?? '{}') as { format?: number; settings?: object };
      if (format !== FORMAT) return;
      const body = { ...settings, Name: GATEWAY_BRIDGE, CheckDuplicate: true };
      await this.engine.json('POST', '/networks/create', { ...request, body }).catch((error: unknown) => {
        if (!(error instanceof EngineError)) throw error;
        if (!hasStatus(error, 409)) this.runtime.log.warn(`cannot restore ${GATEWAY_BRIDGE}: ${messageOf(error)}`);
      });
    });
  }

  async #note(found: EngineNetwork, noted: string | undefined): Promise<void> {
    const text = JSON.stringify({ format: FORMAT, settings: { ...settingsOf(found), Driver: found.Driver } });
    if (text === noted) return;
    await mkdir(RUN_FOLDER, { recursive: true, mode: 0o700 });
    await writeFile(`${FILE}.tmp`, text);
    await rename(`${FILE}.tmp`, FILE);
  }
}
