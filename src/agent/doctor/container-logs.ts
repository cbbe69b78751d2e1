// Finds the running containers whose logs grow without a cap.
import { stat } from 'node:fs/promises';
import type { HostFacts_Log } from '../../api/starling.js';
import { type Engine, path } from '../../engine/client.js';

/** The leader waits 8 s for all that a node has to say. */
const BUDGET_MS = 3000;
const MAX_NAMED = 20;

interface Inspection {
  readonly Name: string;
  readonly LogPath?: string;
  readonly HostConfig?: {
    readonly LogConfig?: { readonly Type?: string; readonly Config?: Record<string, string> | null };
  };
}

/** The largest first, of those that there was time to look at. */
export async function uncappedLogs(engine: Engine): Promise<HostFacts_Log[]> {
  const request = { signal: AbortSignal.timeout(BUDGET_MS) };
  const found: HostFacts_Log[] = [];
  for (const { Id } of await engine.json<{ Id: string }[]>('GET', '/containers/json', request).catch(() => [])) {
    const container = await engine
      .json<Inspection>('GET', path`/containers/${Id}/json`, request)
      .catch(() => undefined);
    const { Type, Config } = container?.HostConfig?.LogConfig ?? {};
    // The other drivers that keep logs on the node have a cap by default.
    if (!container || Type !== 'json-file' || Number.parseFloat(Config?.['max-size'] ?? '') > 0) continue;
    const file = await stat(container.LogPath ?? '').catch(() => undefined);
    found.push({ container: container.Name.slice(1), bytes: file?.size ?? 0 });
  }
  return found.sort((a, b) => b.bytes - a.bytes).slice(0, MAX_NAMED);
}
