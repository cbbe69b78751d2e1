import { etcdSettings } from '../../etcd/dial.js';
import { openEtcd } from '../../etcd/open.js';
import type { ManagerOptions } from '../../manager/manager.js';
import type { Config } from './settings.js';

/** Undefined for the built-in Raft. Throws an error that names the flag at fault. */
export function replicationOf(config: Config): ManagerOptions['openReplication'] {
  if (config.store !== 'etcd') return undefined;
  const settings = etcdSettings({
    endpoints: config['etcd-endpoints'],
    prefix: config['etcd-prefix'],
    caFile: config['etcd-cafile'],
    certFile: config['etcd-certfile'],
    keyFile: config['etcd-keyfile'],
  });
  return (options) => openEtcd(options, settings);
}
