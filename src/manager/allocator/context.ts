// What the allocation of each kind of object works with.
import { nameOf } from '../../api/objects.js';
import type { Network } from '../../api/swarmkit.js';
import type { View } from '../../model/view.js';
import type { Holdings, Overlay } from './holdings.js';

export interface Context {
  readonly view: View;
  readonly holdings: Holdings;
  ingress(): Network | undefined;
  /** Why a network or a service is not allocated, if it is not. */
  problemOf(id: string): string | undefined;
}

/** An object cannot be allocated yet. `on` is the ID of what it waits for, or one of the constants below. */
export class Wait {
  constructor(
    readonly on: string,
    readonly reason: string,
  ) {}
}

export const ANY_NETWORK = 'any network';
export const ANY_PORT = 'any port';

export interface Ready {
  readonly network: Network;
  /** Absent on a node-local network. */
  readonly overlay: Overlay | undefined;
}

export function readyNetwork({ view, holdings, problemOf }: Context, id: string): Ready | Wait {
  const network = view.get('network', id);
  if (!network) return new Wait(id, `network ${id} not found`);
  if (network.driverState) return { network, overlay: holdings.overlays.get(id) };
  return new Wait(id, `network ${nameOf(network)} is not ready: ${problemOf(id) ?? 'it has no subnet yet'}`);
}

export function noAddress(network: Network, forWhat: string, cause: string): Wait {
  return new Wait(network.id, `could not find an available IP for ${forWhat} on network ${nameOf(network)}: ${cause}`);
}

export const NO_INGRESS = new Wait(ANY_NETWORK, 'published ports need an ingress network, and there is none');
