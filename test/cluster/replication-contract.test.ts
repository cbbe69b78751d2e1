// What the store and the node rely on, whichever kind of replication is under them.
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { Etcd, etcdIsMissing } from '../support/etcd.js';
import { LiveQuorum } from '../support/live-quorum.js';
import { eventually } from '../support/wait.js';

const nodeIds = ({ raft }) => raft.members().map(({ nodeId }) => nodeId);

for (const kind of ['raft', 'etcd']) {
  describe.skipIf(kind === 'etcd' && etcdIsMissing)(kind, () => {
    let etcd;
    beforeAll(async () => {
      if (kind === 'etcd') etcd = await Etcd.start();
    });
    afterAll(() => etcd?.stop());

    it('applies many small entries and a very large one everywhere, in order', async () => {
      const quorum = new LiveQuorum(etcd);
      const [a, b, c] = await quorum.form(3);
      const order = [];
      c.store.onCommit(({ changes }) => order.push(...changes.map(({ id }) => id)), new AbortController().signal);
      const names = Array.from({ length: 300 }, (_, i) => String(i));
      const writes = names.map((name) => {
        const write = a.put(name, Buffer.alloc(name === '150' ? 1_200_000 : 10, name));
        a.store.flush();
        return write;
      });
      await Promise.all(writes);
      await quorum.level();
      expect(order).toEqual(names);
      expect([b.digest(), c.digest()]).toEqual([a.digest(), a.digest()]);
    });

    it.each([1, 3])('finds a working leader among %i after an internal error has ended a term', async (size) => {
      const quorum = new LiveQuorum(etcd);
      await quorum.form(size);
      const { leader } = quorum;
      const { head } = leader;
      const changed = () => {
        throw new Error('bug');
      };
      head.addStage({ name: 'broken', changed, step: () => false });
      await expect(leader.put('lost')).rejects.toThrow('internal error');
      expect(head.signal.aborted).toBe(true);
      await (await quorum.level()).put('kept');
      await quorum.level();
      for (const manager of quorum.managers) expect(manager.names()).toEqual(['kept']);
    });

    it('brings a newcomer and a restarted manager level from a snapshot, under a rotated data key', async () => {
      const quorum = new LiveQuorum(etcd, { snapshotInterval: 5, logEntriesForSlowFollowers: 0 });
      const [a, , c] = await quorum.form(3);
      c.keys.rotate();
      await eventually(() => c.keys.all().length === 1);
      c.powerOff();
      const d = quorum.add();
      for (let i = 0; i < 12; i++) await a.put(`${i}`, Buffer.alloc(200_000, i));
      await Promise.all([c.start(), d.join(a)]);
      await quorum.level();
      expect([c.digest(), d.digest()]).toEqual([a.digest(), a.digest()]);
      expect(d.store.recent().length).toBeLessThan(12);
    });

    it('lets a leader that is cut off neither write nor read, and loses nothing to it', async () => {
      const quorum = new LiveQuorum(etcd);
      const [a, b, c] = await quorum.form(3);
      await a.put('before');
      quorum.isolate(a);
      const attempts = Promise.allSettled([a.put('late'), a.head.barrier()]);
      await (await eventually(() => [b, c].find(({ leading }) => leading))).put('after');
      expect((await attempts).map(({ status }) => status)).toEqual(['rejected', 'rejected']);
      await eventually(() => a.raft.whyNoLeader().includes('does not have a leader'));
      quorum.network.heal();
      await quorum.level();
      for (const manager of [a, b, c]) expect(manager.names()).toEqual(['after', 'before']);
    });

    it('hands over with no write lost, and removes a manager but never the last', async () => {
      const quorum = new LiveQuorum(etcd);
      const [a, b] = await quorum.form(2);
      const write = a.put('in-flight');
      await expect(a.raft.remove('a')).rejects.toThrow('handed over');
      await write;
      expect(await quorum.level()).toBe(b);
      await b.raft.remove('a');
      expect((await eventually(() => a.ending)).reason).toBe('removed');
      const inUse = a.disk.paths().filter((path) => !path.includes('/removed-1/'));
      expect([inUse, nodeIds(b), b.names()]).toEqual([[], ['b'], ['in-flight']]);
      await expect(b.raft.remove('b')).rejects.toThrow('it is the last manager');
      await expect(b.raft.transferLeadership()).rejects.toThrow('no other manager');
    });

    it('finds a manager at a new address, and forces a new cluster from a survivor', async () => {
      const quorum = new LiveQuorum(etcd);
      const [a, b] = await quorum.form(2);
      await b.raft.stop();
      b.host = 'moved';
      await b.start();
      await eventually(() => a.raft.members()[1].address === 'moved:2377');
      await (await quorum.level()).put('kept');
      await Promise.all([a.raft.stop(), b.raft.stop()]);
      await (await b.open()).forceNewCluster();
      expect([b.names(), nodeIds(b), b.leading]).toEqual([['kept'], ['b'], true]);
      await a.start();
      expect((await eventually(() => a.ending)).reason).toBe('removed');
    });

    it("goes on from a Raft cluster's backup, above its index", async () => {
      const [source] = await new LiveQuorum().form(1);
      await source.put('kept');
      const quorum = new LiveQuorum(etcd);
      const [a, b] = await quorum.form(2, { index: 5000, snapshot: Buffer.concat(await source.store.snapshot()) });
      await a.put('new');
      await quorum.level();
      expect(b.names()).toEqual(['kept', 'new']);
      expect(b.store.committed.get('config', 'new').meta.version.index).toBeGreaterThan(5000);
    });
  });
}
