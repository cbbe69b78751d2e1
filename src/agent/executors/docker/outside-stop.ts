// Tells whether a container that exited with 0 chose to. The Engine's description of it does not say.
import { constants } from 'node:os';
import { EngineError } from '../../../engine/client.js';
import type { EngineEvent } from '../../../engine/events.js';
import { jsonLines } from '../../../engine/framing.js';
import { type EngineHost, READ_TIMEOUT_MS } from './host.js';
import type { Inspection } from './inspection.js';

/** How many events an Engine remembers. It forgets them all when it stops. */
const REMEMBERED_EVENTS = 256;

type PastEvent = EngineEvent & { readonly timeNano?: number };

export interface EnginePast {
  readonly events: readonly PastEvent[];
  /** Its containers outlive it. */
  readonly liveRestore: boolean;
  /** When it made its default bridge, which it does at each start. */
  readonly startedAt: number;
}

function isStopSignal(number: string | undefined, { Config }: Inspection): boolean {
  const own = String(Config?.StopSignal).toUpperCase().replace(/^SIG/, '');
  const numbers = [own, constants.signals[`SIG${own}` as NodeJS.Signals], constants.signals.SIGTERM];
  return number !== undefined && numbers.map(String).includes(number);
}

/** Who stopped it, unless it ended by itself. */
export function whoStopped(found: Inspection, { events, liveRestore, startedAt }: EnginePast): string | undefined {
  const finishedAt = Date.parse(String(found.State?.FinishedAt));
  const own = events.filter(({ Actor }) => Actor?.ID === found.Id);
  if (own.some(({ Action, Actor }) => Action === 'kill' && isStopSignal(Actor?.Attributes?.signal, found))) {
    return 'the container was stopped through the Docker Engine';
  }
  if (liveRestore || Number.isNaN(finishedAt) || own.some(({ Action }) => Action === 'die')) return undefined;
  const sawItRun = events.some(({ timeNano }) => Number(timeNano) / 1e6 <= finishedAt);
  const restarted = events.length < REMEMBERED_EVENTS ? !sawItRun : startedAt > finishedAt;
  return restarted ? 'the container was stopped with the Docker Engine' : undefined;
}

/** It asks the Engine, so the answer is the same if swarmd was down at the time. */
export async function outsideStop(
  host: EngineHost,
  found: Inspection,
  signal: AbortSignal,
): Promise<string | undefined> {
  const { engine, runtime } = host;
  const request = { signal, timeoutMs: READ_TIMEOUT_MS };
  const unlessRefused = (error: unknown): undefined => {
    if (!(error instanceof EngineError)) throw error;
  };
  const query = { since: '1', until: (runtime.clock.now() / 1000).toFixed(3) };
  const response = await engine.open('GET', '/events', { ...request, query }).catch(unlessRefused);
  if (!response) return undefined;
  const events: PastEvent[] = [];
  for await (const event of jsonLines<PastEvent>(engine.read(response, request))) {
    if (events.push(event) >= REMEMBERED_EVENTS) break;
  }
  const suspected = whoStopped(found, { events, liveRestore: false, startedAt: Number.POSITIVE_INFINITY });
  if (!suspected) return undefined;
  const [info, bridge] = await Promise.all([
    engine.json<{ LiveRestoreEnabled?: unknown } | null>('GET', '/info', request).catch(unlessRefused),
    engine.json<{ Created?: unknown } | null>('GET', '/networks/bridge', request).catch(unlessRefused),
  ]);
  const liveRestore = info?.LiveRestoreEnabled === true;
  return whoStopped(found, { events, liveRestore, startedAt: Date.parse(String(bridge?.Created)) });
}
