// How full a network's subnets are, as GetNetwork and ListNetworks tell those who ask.

import { NetworkExtra, NetworkExtraOptions } from '../api/starling.js';
import { Any, type Network } from '../api/swarmkit.js';
import { encode } from '../api/wire.js';
import { BITS, type Cidr, formatIp } from './ip.js';

const OPTIONS_TYPE = 'type.googleapis.com/docker.engine.netextra.GetNetworkExtraOptions';
const EXTRA_TYPE = 'type.googleapis.com/docker.engine.netextra.Extra';

export interface AddressUse {
  readonly subnet: string;
  /** As Docker counts: with the gateway, and the subnet's own and broadcast addresses. */
  readonly used: number;
  /** What can still be handed out, within the subnet's range if it has one. Approximate above 2^53. */
  readonly free: number;
}

/** The `appdata` that asks for address use. */
export const WITH_ADDRESS_USE: Any = Any.fromPartial({
  typeUrl: OPTIONS_TYPE,
  value: encode(NetworkExtraOptions, { withAddressUse: true }),
});

export function asksForAddressUse(appdata: Any | undefined): boolean {
  return appdata?.typeUrl === OPTIONS_TYPE && NetworkExtraOptions.decode(appdata.value).withAddressUse;
}

export function encodeAddressUse(uses: readonly { cidr: Cidr; used: number; free: number }[]): Any {
  const subnets = uses.map(({ cidr, used, free }) => {
    const address = Buffer.from(cidr.first.toString(16).padStart(BITS[cidr.family] / 4, '0'), 'hex');
    return { subnet: Buffer.concat([address, Buffer.of(cidr.prefix)]), used, free };
  });
  return Any.fromPartial({ typeUrl: EXTRA_TYPE, value: encode(NetworkExtra, { subnets }) });
}

/** Empty if it was not asked for, or the manager is a Docker older than 29. */
export function addressUseOf({ extra }: Network): AddressUse[] {
  if (extra?.typeUrl !== EXTRA_TYPE) return [];
  return NetworkExtra.decode(extra.value).subnets.map(({ subnet, used, free }) => {
    const value = BigInt(`0x0${subnet.subarray(0, -1).toString('hex')}`);
    return { subnet: `${formatIp({ family: subnet.length === 5 ? 4 : 6, value })}/${subnet.at(-1)}`, used, free };
  });
}
