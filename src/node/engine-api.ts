import { type EngineApiOptions, serveEngineApi } from '../engineapi/serve.js';
import type { Plugins } from '../plugins/plugins.js';
import { packageVersion } from '../runtime/package.js';
import { forModule, type Runtime } from '../runtime/runtime.js';
import type { LiveConfig } from './config/live-config.js';
import type { Config } from './config/settings.js';
import type { LocalNode } from './node.js';

export function engineApiSettings(config: Config): Omit<EngineApiOptions, 'runtime' | 'backend'> {
  return {
    engineAddress: config.executor === 'docker' ? config['engine-addr'] : undefined,
    listen: [...config['listen-engine-api']],
    listenReadOnly: [...config['listen-engine-api-readonly']],
    tls: { caFile: config.tlscacert, certFile: config.tlscert, keyFile: config.tlskey },
    group: config['engine-api-group'],
    corsOrigin: config['api-cors-header'],
    version: packageVersion(),
  };
}

/** Returns a function that stops serving. */
export async function serveDocker(
  runtime: Runtime,
  backend: LocalNode,
  live: LiveConfig,
  plugins: Plugins,
): Promise<() => Promise<void>> {
  const server = await serveEngineApi({
    ...engineApiSettings(live.current),
    runtime: forModule(runtime, 'engine-api'),
    backend,
    authorization: { plugins, names: () => live.current['authorization-plugin'] },
  });
  return () => server.close();
}
