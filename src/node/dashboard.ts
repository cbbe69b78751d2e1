import { invalidArgument } from '../api/errors.js';
import { type DashboardSettings, serveDashboard } from '../dashboard/serve.js';
import { forModule, type Runtime } from '../runtime/runtime.js';
import type { Config } from './config/settings.js';
import type { LocalNode } from './node.js';

/** Undefined if no dashboard was asked for. */
export function dashboardSettings(config: Config): DashboardSettings | undefined {
  const { 'listen-ui': listen, 'ui-tlscert': certFile, 'ui-tlskey': keyFile } = config;
  if (listen === undefined && (certFile || keyFile))
    throw invalidArgument('--ui-tlscert and --ui-tlskey need --listen-ui');
  return listen === undefined ? undefined : { listen, certFile, keyFile };
}

/** Returns a function that stops serving. */
export async function serveUi(runtime: Runtime, node: LocalNode, config: Config): Promise<() => Promise<void>> {
  const settings = dashboardSettings(config);
  const dashboard = settings && (await serveDashboard(forModule(runtime, 'dashboard'), node, settings));
  return async () => dashboard?.close();
}
