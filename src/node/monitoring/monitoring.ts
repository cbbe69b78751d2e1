import type { Runtime } from '../../runtime/runtime.js';
import type { LocalNode } from '../node.js';
import type { StateDirectory } from '../state-directory.js';

export interface MonitoringAddresses {
  readonly metrics: string | undefined;
  readonly debug: string | undefined;
}

/** Loads only what is asked for, which keeps an idle agent small. Returns functions that stop serving. */
export async function serveMonitoring(
  { metrics, debug }: MonitoringAddresses,
  runtime: Runtime,
  node: LocalNode,
  directory: StateDirectory,
): Promise<(() => Promise<void>)[]> {
  return [
    ...(metrics ? [await (await import('./metrics.js')).serveMetrics(metrics, runtime, node, directory)] : []),
    ...(debug ? [await (await import('./profiles.js')).serveProfiles(debug, runtime)] : []),
  ];
}
