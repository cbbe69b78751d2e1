// What only etcd can do to the managers. replication-contract.test.ts has the rest.
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { KVDefinition, RangeRequest } from '../../src/etcd/protocol.js';
import { openRaft } from '../../src/raft/open.js';
import { Etcd, etcdIsMissing } from '../support/etcd.js';
import { LiveQuorum } from '../support/live-quorum.js';
import { eventually } from '../support/wait.js';

describe.skipIf(etcdIsMissing)('managers on etcd', () => {
  let etcd;
  beforeAll(async () => {
    etcd = await Etcd.start();
  });
  afterAll(() => etcd?.stop());

  it('encrypt every value, and drop the log that a snapshot covers', async () => {
    const quorum = new LiveQuorum(etcd, { snapshotInterval: 10 });
    const [a] = await quorum.form(1);
    for (let i = 0; i < 12; i++) await a.put(`${i}`, Buffer.from('hunter2'));
    await eventually(async () => (await etcd.under(`${quorum.prefix}live/log/`)).length === 2);
    const stored = await etcd.under(quorum.prefix);
    expect(stored.filter(({ key }) => key.includes('/snapshots/'))).toHaveLength(1);
    expect(stored.filter(({ value }) => value.includes('hunter2') || value.includes('2377'))).toEqual([]);
  });

  it('commit nothing from a leader that was frozen and replaced, and still believes that it leads', async () => {
    const quorum = new LiveQuorum(etcd);
    const [a, b] = await quorum.form(2);
    a.pause();
    await eventually(() => b.leading);
    await b.put('rightful');
    // Its call goes out before it has read any news.
    expect(a.leading).toBe(true);
    const sent = new Promise((resolve) => {
      quorum.network.onMessage = ({ to, message }) => to === 'a' && 'succeeded' in message && resolve(message);
    });
    const late = a.put('late');
    late.catch(() => {});
    a.store.flush();
    expect(await sent).toMatchObject({ succeeded: false });
    a.resume();
    await expect(late).rejects.toThrow('may or may not');
    await quorum.level();
    a.kill();
    await a.start();
    expect([a.names(), b.names()]).toEqual([['rightful'], ['rightful']]);
  });

  it('recover from a watch that fell behind a compaction', async () => {
    const quorum = new LiveQuorum(etcd, { snapshotInterval: 5 });
    const [a, b] = await quorum.form(2);
    quorum.isolate(b);
    await eventually(() => b.raft.whyNoLeader().includes('cannot use etcd'));
    for (let i = 0; i < 7; i++) await a.put(`${i}`);
    await eventually(async () => (await etcd.under(`${quorum.prefix}live/log/`)).length === 2);
    await etcd.compact();
    quorum.network.heal();
    await quorum.level();
    expect(b.digest()).toBe(a.digest());
  });

  it('refuse a value that was changed, a cluster that is not there, and one that is', async () => {
    const quorum = new LiveQuorum(etcd);
    const [a] = await quorum.form(1);
    await a.put('one');
    await a.raft.stop();
    await expect(a.start({ clusterId: 'other' })).rejects.toThrow('there is no cluster there');
    await expect(
      quorum
        .add()
        .open()
        .then((raft) => raft.found()),
    ).rejects.toThrow('etcd already holds this cluster');
    const [{ key, value }] = await etcd.under(`${quorum.prefix}live/log/`);
    value[30] ^= 1;
    await etcd.kv.txn({ compare: [], success: [{ put: { key, value, lease: '0' } }] });
    await eventually(() => !a.raft);
    await expect(a.start()).rejects.toThrow(/live\/log\/0+1 was changed/);
  });

  it('neither join nor admit a manager on Raft, nor start on its folder', async () => {
    const quorum = new LiveQuorum(etcd);
    const [a] = await quorum.form(1);
    const onEtcd = quorum.openReplication;
    const [b, c] = [quorum.add(), quorum.add()];
    quorum.openReplication = openRaft;
    await expect(b.join(a)).rejects.toThrow('this cluster keeps its state in etcd');
    await b.raft.found();
    await a.raft.stop();
    await expect(a.open()).rejects.toThrow('start it with --store etcd');
    quorum.openReplication = onEtcd;
    await expect(c.join(b)).rejects.toThrow('join it without --store etcd');
    await expect(b.open()).rejects.toThrow('holds a Raft log');
  });

  it('refuse a server whose certificate names another host', async () => {
    const connection = etcd.settings.dial(etcd.settings.endpoints[0].replace('127.0.0.1', 'localhost'));
    const read = connection.client(KVDefinition).range(RangeRequest.create({ key: 'x' }));
    await expect(read.finally(() => connection.close())).rejects.toThrow(/does not match|not in the cert/);
  });

  it('go on when the member of etcd that they use dies', async () => {
    const quorum = new LiveQuorum(etcd);
    const [a, b] = await quorum.form(2);
    await a.put('before');
    await etcd.members[0].kill();
    let attempt = 0;
    await eventually(() => quorum.leader.put(`after-${attempt++}`).then(() => true));
    await quorum.level();
    expect(b.names()).toContain('before');
    expect(b.digest()).toBe(a.digest());
  });
});
