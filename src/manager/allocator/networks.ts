// Gives a network its subnets and VXLAN IDs, in the form that stock workers read.
import { ApiError } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import { Driver, IPAMConfig_AddressFamily, IPAMOptions, Network } from '../../api/swarmkit.js';
import { driverOf, isOverlay, PREDEFINED_LABEL, VXLAN_IDS_OPTION, vxlanIdsOf } from '../../model/networks.js';
import { planSubnets } from '../../model/subnets.js';
import { clusterOf } from '../../model/view.js';
import { newId, type Random } from '../../runtime/random.js';
import type { Transaction } from '../../store/view.js';
import { ANY_NETWORK, type Context, Wait } from './context.js';

/** Lower IDs are left to VLANs. */
const FIRST_VXLAN_ID = 4096;

export function allocateNetwork({ view, holdings }: Context, network: Network): Network | Wait {
  if (network.driverState) return network;
  const name = driverOf(network);
  if (!isOverlay(network)) {
    // A stock worker reads the IPAM driver without looking whether there is one.
    return { ...network, driverState: Driver.fromPartial({ name }), ipam: IPAMOptions.fromPartial({ driver: {} }) };
  }
  try {
    const configs = planSubnets(network, view.all('network'), clusterOf(view));
    const taken = new Set([...holdings.overlays.values()].flatMap(({ vxlanIds }) => vxlanIds));
    const ids = vxlanIdsOf(network);
    const clash = ids.find((id) => taken.has(id));
    if (clash !== undefined) return new Wait(ANY_NETWORK, `VXLAN ID ${clash} is in use`);
    const needed = configs.filter(({ family }) => family !== IPAMConfig_AddressFamily.IPV6).length;
    for (let id = FIRST_VXLAN_ID; ids.length < needed; id++) if (!taken.has(id) && !ids.includes(id)) ids.push(id);
    const options = { ...network.spec?.driverConfig?.options, [VXLAN_IDS_OPTION]: ids.join(',') };
    const driver = { name: 'default', options: network.spec?.ipam?.driver?.options ?? {} };
    return { ...network, driverState: { name, options }, ipam: { driver, configs } };
  } catch (error) {
    if (error instanceof ApiError) return new Wait(ANY_NETWORK, error.message);
    throw error;
  }
}

/** Only a new cluster gets an ingress network, so one that the user removed stays removed. */
export function createStandardNetworks(tx: Transaction, random: Random): void {
  const ingress = { ingress: true, annotations: { name: 'ingress' }, driverConfig: {}, ipam: { driver: {} } };
  const predefined = ['bridge', 'host'].map((name) => ({
    annotations: { name, labels: { [PREDEFINED_LABEL]: 'true' } },
    driverConfig: { name },
  }));
  for (const spec of tx.count('network') === 0 ? [ingress, ...predefined] : predefined) {
    const network = Network.fromPartial({ id: newId(random), spec });
    if (!tx.byName('network', nameOf(network))) tx.create('network', network);
  }
}
