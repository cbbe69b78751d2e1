import type { Handlers } from '../api/calls.js';
import { failedPrecondition } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import { type ControlDefinition, Network } from '../api/swarmkit.js';
import { asksForAddressUse } from '../model/address-use.js';
import { required } from '../model/checks.js';
import { isIngress, isPredefined, needsIngress } from '../model/networks.js';
import { hasEnded, isWanted } from '../model/tasks.js';
import type { View } from '../model/view.js';
import { newId } from '../runtime/random.js';
import { forEachSliced } from '../runtime/waiting.js';
import type { Term } from '../store/term.js';
import { listMatching } from './filters.js';
import { existing } from './lookup.js';
import { checkNewNetwork } from './network-checks.js';
import { withAddressUse } from './network-usage.js';
import { read } from './reads.js';

type NetworkHandlers = Pick<
  Handlers<typeof ControlDefinition>,
  'createNetwork' | 'getNetwork' | 'listNetworks' | 'removeNetwork'
>;

/** Tasks that are already stopping do not count, or removing a stack would fail at its networks. */
function checkUnused(view: View, network: Network): void {
  const { id } = network;
  if (isPredefined(network)) {
    throw failedPrecondition(`network ${id} (${nameOf(network)}) is a swarm predefined network and cannot be removed`);
  }
  if (isIngress(network)) {
    const user = view.all('service').find(({ spec }) => needsIngress(spec));
    if (user) throw failedPrecondition(`ingress network cannot be removed because service ${user.id} depends on it`);
    return;
  }
  const [service] = view.find('service', 'network', id);
  if (service) throw failedPrecondition(`network ${id} is in use by service ${service.id}`);
  const task = view
    .find('task', 'network', id)
    .find((task) => isWanted(task) && !hasEnded(task) && (!task.serviceId || view.get('service', task.serviceId)));
  if (task) throw failedPrecondition(`network ${id} is in use by task ${task.id}`);
}

export function networkHandlers(term: Term): NetworkHandlers {
  const { head, runtime } = term;
  return {
    async createNetwork(request) {
      const spec = required(request.spec, 'network spec');
      const network = { ...Network.fromPartial({ id: newId(runtime.random) }), spec };
      return {
        network: await head.save('network', (tx) => {
          checkNewNetwork(tx, network, spec);
          return tx.create('network', network);
        }),
      };
    },

    async getNetwork({ networkId, name, appdata }) {
      const view = await read(term);
      const network = existing(view, 'network', networkId || (view.byName('network', name)?.id ?? name));
      return { network: asksForAddressUse(appdata) ? withAddressUse(view, network) : network };
    },

    async listNetworks({ filters, appdata }) {
      const view = await read(term);
      const found = listMatching(view, 'network', filters);
      if (!asksForAddressUse(appdata)) return { networks: found };
      const networks: Network[] = [];
      await forEachSliced(runtime.clock, found, (network) => networks.push(withAddressUse(view, network)));
      return { networks };
    },

    async removeNetwork({ networkId, name }) {
      await head.transact((tx) => {
        const network = existing(tx, 'network', networkId || (tx.byName('network', name)?.id ?? name));
        checkUnused(tx, network);
        tx.remove('network', network.id);
      });
      return {};
    },
  };
}
