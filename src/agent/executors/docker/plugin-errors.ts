// The Engine reports a plugin's failure by the method that failed, and leaves out whose it was.

import type { Task } from '../../../api/swarmkit.js';
import { driverOf } from '../../../model/networks.js';

const DRIVERS: readonly { kind: string; sign: RegExp; of(task: Task): (string | undefined)[] }[] = [
  {
    kind: 'volume',
    sign: /\bVolumeDriver\./,
    of: ({ spec }) => (spec?.container?.mounts ?? []).map(({ volumeOptions }) => volumeOptions?.driverConfig?.name),
  },
  {
    kind: 'network',
    sign: /\bNetworkDriver\./,
    of: ({ networks }) => networks.map(({ network }) => driverOf(network)),
  },
  {
    kind: 'log',
    sign: /\bLogDriver\.|logging driver/,
    of: ({ logDriver, spec }) => [(logDriver ?? spec?.logDriver)?.name],
  },
];
const BUILT_IN = new Set(['', 'local', 'overlay', 'bridge', 'host']);

/** The Engine's message, with the task's driver of the kind that it is about. */
export function namingPlugin(message: string, task: Task): string {
  const driver = DRIVERS.find(({ sign }) => sign.test(message));
  const names = new Set(driver?.of(task).filter((name) => !BUILT_IN.has(name ?? '')));
  return names.size === 0 ? message : `${message} (${driver?.kind} driver ${[...names].join(' or ')})`;
}
