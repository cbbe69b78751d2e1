// Where a restored manager listens. The workers dial the old managers' addresses, so it takes one if it can.
import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import type { FormerPlace } from '../ca/restore.js';
import type { NodeAddresses } from '../engineapi/backend.js';
import { joinHostPort, splitHostPort } from '../model/address.js';
import { parseIp } from '../model/ip.js';
import type { Logger } from '../runtime/logger.js';

const isLoopback = (host: string): boolean => host.startsWith('127.') || host === '::1';

function isOwnAddress(host: string): boolean {
  const value = parseIp(host)?.value;
  const own = Object.values(networkInterfaces()).flatMap((addresses = []) => addresses);
  return isLoopback(host) || (value !== undefined && own.some(({ address }) => parseIp(address)?.value === value));
}

/** `given` holds what the flags say. `defaultListen` serves for a backup that names no manager's port. */
export function restoredAddresses(
  given: Partial<NodeAddresses>,
  { own, others, dataPath }: FormerPlace,
  defaultListen: string,
  log: Logger,
  isOwn = isOwnAddress,
): NodeAddresses {
  const dataPathAddress = given.dataPathAddress ?? (dataPath && isOwn(dataPath) ? dataPath : undefined);
  if (given.listenAddress) return { ...given, listenAddress: given.listenAddress, dataPathAddress };

  const hostOf = (address: string): string => splitHostPort(address, 0).host;
  // A name may lead anywhere, so it counts only for the node that had it.
  const ownHolds = own && (isOwn(hostOf(own)) || !isIP(hostOf(own)));
  const old = ownHolds ? own : others.find((address) => isOwn(hostOf(address)));
  const port =
    splitHostPort(given.advertiseAddress ?? '', 0).port ||
    splitHostPort(old ?? own ?? others[0] ?? '', 0).port ||
    splitHostPort(defaultListen).port;
  const advertiseAddress = given.advertiseAddress ?? (old && joinHostPort(hostOf(old), port));
  if (!advertiseAddress) {
    log.warn(
      { oldManagers: own ? [own, ...others] : others },
      "this host has no old manager's address: start the workers once with --join-addr, or give --advertise-remote-api if such an address is forwarded here",
    );
  }
  const host = hostOf(advertiseAddress ?? '');
  const everywhere = isIP(host) === 6 ? '::' : '0.0.0.0';
  const listenAddress = joinHostPort(isLoopback(host) ? host : everywhere, port);
  return { listenAddress, advertiseAddress, dataPathAddress };
}
