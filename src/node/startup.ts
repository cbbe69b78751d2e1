// What swarmd's settings ask a node to do when it starts.
import { hostname } from 'node:os';
import { failedPrecondition } from '../api/errors.js';
import { ClusterSpec, NodeSpec_Availability } from '../api/swarmkit.js';
import type { FoundingOptions } from '../ca/founding.js';
import type { NodeAddresses } from '../engineapi/backend.js';
import type { Logger } from '../runtime/logger.js';
import { DEFAULT_LISTEN_ADDRESS, joinAddressesOf } from './config/config.js';
import { caConfigOf } from './config/founding-flags.js';
import type { Config } from './config/settings.js';
import type { LocalNode } from './node.js';
import { restoredAddresses } from './restored-addresses.js';

export function addressesOf(config: Config): NodeAddresses {
  return {
    listenAddress: config['listen-remote-api'] ?? DEFAULT_LISTEN_ADDRESS,
    advertiseAddress: config['advertise-remote-api'],
    dataPathAddress: config['data-path-addr'],
  };
}

export function availabilityOf({ availability }: Config): NodeSpec_Availability {
  const { ACTIVE, PAUSE, DRAIN } = NodeSpec_Availability;
  return { active: ACTIVE, pause: PAUSE, drain: DRAIN }[availability];
}

export function foundingOf(config: Config): FoundingOptions {
  return {
    spec: ClusterSpec.create({ caConfig: caConfigOf(config), encryptionConfig: { autoLockManagers: config.autolock } }),
    dataPathPort: config['data-path-port'],
    availability: availabilityOf(config),
  };
}

async function restore(node: LocalNode, config: Config, file: string, log: Logger): Promise<void> {
  const key = config['restore-key'] ?? process.env.SWARM_BACKUP_KEY;
  if (!key) {
    throw failedPrecondition(
      '--restore needs the key that `swarmctl cluster backup` showed, in --restore-key or $SWARM_BACKUP_KEY',
    );
  }
  const given = { ...addressesOf(config), listenAddress: config['listen-remote-api'] };
  // A node that stands by got its port from `docker swarm init` or `join`.
  const defaultListen = config.standby ? '0.0.0.0:2377' : DEFAULT_LISTEN_ADDRESS;
  await node.restore((former) => restoredAddresses(given, former, defaultListen, log), {
    file,
    key,
    hostname: config.hostname ?? hostname(),
  });
}

/** Whoever gives the flag believes that the keys on disk are sealed. */
function warnIfNotLocked({ member }: LocalNode, config: Config, log: Logger): void {
  if (config.autolock && member?.state().isManager && !member.keys.unlockKey) {
    log.warn('--autolock has no effect on a cluster that exists: run `swarmctl cluster update default --autolock`');
  }
}

export async function startNode(node: LocalNode, config: Config, log: Logger): Promise<void> {
  if (config.restore) {
    await restore(node, config, config.restore, log);
    return warnIfNotLocked(node, config, log);
  }
  const addresses = addressesOf(config);
  const remoteAddresses = joinAddressesOf(config);
  const resumed = await node.resume({
    addresses: { ...addresses, listenAddress: config['listen-remote-api'] },
    defaultListenAddress: addresses.listenAddress,
    managerAddresses: remoteAddresses,
    unlockKey: config['unlock-key'],
    forceNewCluster: config['force-new-cluster'],
  });
  const { state, isManager } = node.state();
  if (state === 'locked')
    return log.warn('this manager is locked: run `swarmctl cluster unlock` or `docker swarm unlock`');
  if (config['force-new-cluster'] && !isManager) {
    throw failedPrecondition(`--force-new-cluster needs a manager's state, and ${config['state-dir']} holds none`);
  }
  warnIfNotLocked(node, config, log);
  if (resumed) return log.info({ node: node.state().nodeId }, 'resumed');
  if (config.standby) return log.info('standing by for `docker swarm init` or `docker swarm join`');
  if (remoteAddresses.length > 0) {
    const token = config['join-token'];
    if (!token)
      throw failedPrecondition(
        '--join-addr needs --join-token: `swarmctl cluster inspect default` on a manager shows it',
      );
    await node.join({ ...addresses, remoteAddresses, token, availability: availabilityOf(config) });
    return log.info({ node: node.state().nodeId }, 'joined the cluster');
  }
  await node.found(addresses, foundingOf(config));
  log.info({ node: node.state().nodeId }, 'founded a new cluster');
  if (config.autolock)
    log.warn(
      'autolock is on: save the key that `swarmctl cluster unlock-key default` shows, or this manager cannot start again',
    );
}
