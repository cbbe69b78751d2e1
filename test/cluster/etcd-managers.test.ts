// Real swarmd processes on three real members of etcd.
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { startCluster } from '../support/cluster.js';
import { Etcd, etcdIsMissing } from '../support/etcd.js';
import { RegisterClients } from '../support/register-clients.js';
import { eventually } from '../support/wait.js';

describe.skipIf(etcdIsMissing)('swarmd --store etcd', () => {
  let etcd;
  let cluster;
  let clients;

  beforeAll(async () => {
    etcd = await Etcd.start();
    cluster = await startCluster({ managers: 3, args: [...etcd.args, '--election-tick', '3'] });
  });
  afterAll(async () => {
    await cluster?.destroy();
    await Promise.all([etcd?.stop(), clients?.stop()]);
  });

  it('keeps a linearizable history through a frozen leader, a killed one, and the loss of a member of etcd', async () => {
    const managers = [...cluster.nodes];
    const without = (manager) => managers.filter((other) => other !== manager);
    clients = await RegisterClients.start(managers);
    await clients.progress(10);

    const frozen = await cluster.leader();
    frozen.signal('SIGSTOP');
    await clients.progress(10, without(frozen));
    frozen.signal('SIGCONT');
    await clients.progress(3, [frozen]);

    await etcd.members[0].kill();
    await clients.progress(10);

    const killed = await cluster.leader();
    await killed.stop('SIGKILL');
    await killed.start();
    await clients.progress(3, [killed]);

    expect(await clients.finish()).toBeUndefined();
    expect(clients.verdictWithStaleRead()).toMatch(/was replaced by/);
  });

  it('moves to Raft and back by backup and restore', async () => {
    const objects = async ({ control }) => (await control.listConfigs({})).configs;
    let from = cluster.nodes[0];
    const before = await eventually(() => objects(from));
    for (const args of [[], [...etcd.args, '--etcd-prefix', '/restored']]) {
      const file = join(from.dir, 'backup');
      const [key] = /SWMKEY-1-\S+/.exec(await from.ctl('cluster', 'backup', file));
      await Promise.all(cluster.nodes.map((node) => node.stop('SIGKILL')));
      from = await (await cluster.add(...args)).start('--restore', file, '--restore-key', key);
      expect(await objects(from)).toEqual(before);
    }
    expect(before).toHaveLength(1);
  });
});
