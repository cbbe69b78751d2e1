// The CSI plugins of this node, and where each of them mounts volumes.
import { mkdir, rmdir } from 'node:fs/promises';
import { join, posix } from 'node:path';
import { notFound } from '../../api/errors.js';
import type { Engine } from '../../engine/client.js';
import { isSamePlugin } from '../../model/volumes.js';
import { type CsiDialer, csiDialer, type NodePaths } from '../../plugins/csi/driver.js';
import type { Plugins } from '../../plugins/plugins.js';

/** Outside the state directory, which is wiped when a node leaves: that must never reach into a mounted volume. */
const DEFAULT_FOLDER = '/run/starling/csi';
/** Where the plugins that are written for Swarm expect to be asked to mount. */
const MANAGED_FOLDER = '/data';

export interface MountPoint {
  /** As the plugin sees them. */
  readonly paths: NodePaths;
  /** The target, as the Engine sees it. */
  readonly hostPath: string;
  /** Removes the folders once they are empty. */
  clear(): Promise<void>;
}

export interface NodePlugins {
  readonly dial: CsiDialer;
  names(signal: AbortSignal): Promise<string[]>;
  /** Makes the folders that CSI leaves to the caller. */
  mountPoint(driver: string, volumeId: string, signal: AbortSignal): Promise<MountPoint>;
}

export interface NodePluginOptions {
  readonly plugins: Pick<Plugins, 'socketOf'>;
  readonly engine?: Pick<Engine, 'json'> | undefined;
  /** Plugins that run on the host and that the Engine does not manage. */
  readonly unmanaged?: readonly string[] | undefined;
  readonly folder?: string | undefined;
}

interface Managed {
  readonly Id: string;
  readonly Name: string;
  readonly Enabled: boolean;
  readonly Config: {
    readonly PropagatedMount?: string;
    readonly Interface: { readonly Types?: readonly string[] | null };
  };
}

export function nodePlugins({
  plugins,
  engine,
  unmanaged = [],
  folder = DEFAULT_FOLDER,
}: NodePluginOptions): NodePlugins {
  async function managed(signal: AbortSignal): Promise<Managed[]> {
    const all = (await engine?.json<Managed[] | null>('GET', '/plugins', { signal })) ?? [];
    return all.filter(
      ({ Enabled, Config }) => Enabled && Config.Interface.Types?.some((type) => type.startsWith('docker.csinode/')),
    );
  }

  /** A managed plugin runs in a container, whose mounts reach the host only through its propagated mount. */
  async function viewOf(
    driver: string,
    signal: AbortSignal,
  ): Promise<[folder: string, onHost: (path: string) => string]> {
    if (unmanaged.includes(driver)) return [folder, (path) => path];
    const plugin = (await managed(signal)).find(({ Name }) => isSamePlugin(Name, driver));
    if (!plugin || !engine) throw notFound(`plugin "${driver}" not found on this node`);
    const { DockerRootDir } = await engine.json<{ DockerRootDir: string }>('GET', '/info', { signal });
    const home = join(DockerRootDir, 'plugins', plugin.Id);
    const onHost = (path: string): string => {
      const within = plugin.Config.PropagatedMount ? posix.relative(plugin.Config.PropagatedMount, path) : '..';
      return within.startsWith('..') ? join(home, 'rootfs', path) : join(home, 'propagated-mount', within);
    };
    return [MANAGED_FOLDER, onHost];
  }

  return {
    dial: csiDialer(plugins),
    names: async (signal) => [...unmanaged, ...(await managed(signal)).map(({ Name }) => Name)],
    async mountPoint(driver, volumeId, signal) {
      if (!/^\w+$/.test(volumeId)) throw new Error(`${JSON.stringify(volumeId)} is not a volume's ID`);
      const [base, onHost] = await viewOf(driver, signal);
      const paths = { staging: join(base, 'staged', volumeId), target: join(base, 'published', volumeId) };
      for (const path of [paths.staging, join(base, 'published')])
        await mkdir(onHost(path), { recursive: true, mode: 0o750 });
      return {
        paths,
        hostPath: onHost(paths.target),
        async clear() {
          for (const path of Object.values(paths)) await rmdir(onHost(path)).catch(() => {});
        },
      };
    },
  };
}
