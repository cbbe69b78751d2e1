import { describe, expect, it } from 'vitest';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { soloStore } from '../../test/support/store.js';
import { Code } from '../api/errors.js';
import { KINDS, versionOf } from '../api/objects.js';
import { Config, InternalRaftRequest, Resource, Service, StoreSnapshot, Task, TaskSpec } from '../api/swarmkit.js';
import { encode } from '../api/wire.js';
import { Store } from './store.js';

const forever = new AbortController().signal;
const config = (id, name = id, size = 1) =>
  Config.create({ id, spec: { annotations: { name }, data: Buffer.alloc(size) } });
const ids = (objects) => objects.map(({ id }) => id).sort();

function bug() {
  throw new Error('bug');
}

function setUp() {
  const runtime = simulatedRuntime();
  const solo = soloStore(runtime);
  const write = (run) => runtime.clock.run(solo.head.transact(run));
  return { ...runtime, runtime, solo, store: solo.store, write };
}

describe('transactions', () => {
  it('change nothing when they throw', async () => {
    const { solo, write } = setUp();
    await write((tx) => tx.create('config', config('a')));
    const failing = write((tx) => {
      tx.update('config', config('a', 'renamed'));
      tx.create('config', config('b', 'a'));
      tx.remove('config', 'a');
      tx.create('config', config('c', 'A'));
    });
    await expect(failing).rejects.toMatchObject({ code: Code.AlreadyExists });
    expect(ids(solo.head.all('config'))).toEqual(['a']);
    expect(solo.head.byName('config', 'A').id).toBe('a');
    expect(solo.head.byName('config', 'renamed')).toBeUndefined();
    expect(solo.entries).toHaveLength(1);
  });

  it('refuse what a stock follower would drop', async () => {
    const { write } = setUp();
    await write((tx) => tx.create('config', config('a')));
    await expect(write((tx) => tx.create('config', config('a', 'b')))).rejects.toThrow('ID a already exists');
    await expect(write((tx) => tx.update('config', config('b')))).rejects.toThrow('config b not found');
    const orphan = Resource.create({ id: 'r', kind: 'nothing', annotations: { name: 'r' } });
    await expect(write((tx) => tx.create('resource', orphan))).rejects.toThrow('not a registered extension');
    await expect(write((tx) => tx.create('config', config('big', 'big', 1_300_000)))).rejects.toThrow('too large');
  });

  it('refuse a version that is stale or not committed yet', async () => {
    const { solo, write, clock } = setUp();
    const version = versionOf(await write((tx) => tx.create('config', config('a'))));
    const update = (from) =>
      solo.head.transact((tx) => {
        tx.checkVersion('config', 'a', from);
        tx.update('config', config('a'));
      });
    const results = await clock.run(Promise.allSettled([update(version), update(version), update(version + 1)]));
    expect(results.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'rejected']);
    expect(results[1].reason.message).toMatch(/^update out of sequence: config a has changed/);
  });

  it('keep the time of creation', async () => {
    const { write, clock } = setUp();
    const created = await write((tx) => tx.create('config', config('a')));
    await clock.advance(5000);
    const { meta } = await write((tx) => tx.update('config', config('a')));
    expect(meta.createdAt).toEqual(created.meta.createdAt);
    expect(meta.updatedAt.seconds).toBe(meta.createdAt.seconds + 5);
  });
});

describe('the head', () => {
  it('is seen by no one, and answers no one, until its entry commits', async () => {
    const { solo, store, clock } = setUp();
    solo.hold();
    const answers = [];
    solo.head.transact((tx) => tx.create('config', config('a'))).then(() => answers.push('created'));
    await clock.advance();
    solo.head.transact((tx) => tx.create('config', config('b', 'a'))).catch(() => answers.push('refused'));
    await clock.advance(1000);
    expect([answers, store.committed.count('config'), solo.head.count('config')]).toEqual([[], 0, 1]);
    solo.release();
    await clock.advance();
    expect([answers, store.committed.count('config'), solo.head.count('config')]).toEqual([
      ['created', 'refused'],
      1,
      1,
    ]);
  });

  it('is dropped with its term, and tells callers that the outcome is unknown', async () => {
    const { solo, clock } = setUp();
    solo.hold();
    const old = solo.head;
    const lost = old.transact((tx) => tx.create('config', config('a'))).catch((error) => error);
    await clock.advance();
    expect(solo.elect().count('config')).toBe(0);
    expect(await lost).toMatchObject({ code: Code.Unavailable, message: expect.stringContaining('may or may not') });
    await expect(old.transact(() => {})).rejects.toThrow('nothing was changed');
  });

  it('puts the writes of one turn in one entry, and cuts large ones between transactions', async () => {
    const { solo, clock } = setUp();
    const burst = (prefix, size) =>
      clock.run(
        Promise.all(
          Array.from({ length: 40 }, (_, i) =>
            solo.head.transact((tx) => tx.create('config', config(prefix + i, prefix + i, size))),
          ),
        ),
      );
    await burst('small', 10);
    expect(solo.entries).toHaveLength(1);
    await burst('large', 900_000);
    expect(solo.store.committed.count('config')).toBe(80);
    expect(Math.max(...solo.entries.map(({ length }) => length))).toBeLessThan(1_500_000);
  });

  it('gathers the small writes that come during an entry, but not for long', async () => {
    const { solo, clock } = setUp();
    async function entriesFor(ids, msApart) {
      const before = solo.entries.length;
      solo.hold();
      const writes = [];
      for (const id of ids) {
        writes.push(solo.head.transact((tx) => tx.create('config', config(id))));
        await clock.advance(msApart);
      }
      solo.release();
      await clock.run(Promise.all(writes));
      return solo.entries.slice(before).map((entry) => InternalRaftRequest.decode(entry).action.length);
    }
    expect(await entriesFor(['a', 'b', 'c', 'd'], 1)).toEqual([1, 3]);
    expect(await entriesFor(['e', 'f', 'g', 'h'], 20)).toEqual([1, 1, 1, 1]);
    expect(clock.pendingTimers).toBe(0);
  });

  it('pauses the stages for their own writes that wait to commit, and not for those of callers', async () => {
    const { solo, clock } = setUp();
    const { head } = solo;
    let [wanted, made] = [0, 0];
    function step() {
      if (made === wanted) return false;
      head.write((tx) => tx.create('config', config(`stage${made++}`, undefined, 100_000)));
      return true;
    }
    head.addStage({ name: 'test', changed() {}, step });
    solo.hold();
    const large = head.transact((tx) => tx.create('config', config('large', 'large', 200_000)));
    await clock.advance(1);
    for (const expected of [1, 1]) {
      wanted++;
      head.wake();
      await clock.advance(1000);
      expect(made).toBe(expected);
    }
    solo.release();
    await clock.run(large);
    await clock.advance(1);
    expect(made).toBe(2);
  });

  it('leaves nothing in an entry of a write that could not be encoded', async () => {
    const { solo, clock } = setUp();
    const broken = { ...config('broken'), spec: { annotations: { name: 'broken', labels: {}, indices: 7 } } };
    const writes = [config('a'), broken, config('b')].map((each) =>
      solo.head.transact((tx) => tx.create('config', each)).catch((error) => error),
    );
    expect((await clock.run(Promise.all(writes)))[1]).toBeInstanceOf(TypeError);
    expect(InternalRaftRequest.decode(solo.entries[0]).action.map((each) => each.config.id)).toEqual(['a', 'b']);
  });

  it('holds a bounded draft for a task that is written again and again', async () => {
    const { solo, clock } = setUp();
    const task = (slot) => Task.create({ id: 't', slot, status: { err: 'x'.repeat(10_000) } });
    for (let slot = 0; slot < 250; slot++) solo.head.write((tx) => tx[slot ? 'update' : 'create']('task', task(slot)));
    await clock.advance();
    expect(solo.entries.map((entry) => InternalRaftRequest.decode(entry).action.length)).toEqual([1, 1, 1]);
    expect(solo.store.committed.get('task', 't').slot).toBe(249);
  });

  it("runs stages in the caller's entry, and replies with the object as they left it", async () => {
    const { solo, clock } = setUp();
    const { head } = solo;
    const todo = [];
    head.addStage({
      name: 'test',
      changed: ({ kind, before, after }) => kind === 'service' && !before && todo.push(after),
      step() {
        const service = todo.pop();
        if (!service) return false;
        const task = head.write((tx) => tx.create('task', Task.create({ id: 't', serviceId: service.id })));
        head.write((tx) => tx.update('task', { ...task, nodeId: 'n' }));
        head.write((tx) => tx.update('service', { ...service, pendingDelete: true }));
        return true;
      },
    });
    const reply = await clock.run(head.save('service', (tx) => tx.create('service', Service.create({ id: 's' }))));
    expect(reply.pendingDelete).toBe(true);
    const actions = solo.entries.map((entry) => InternalRaftRequest.decode(entry).action);
    expect(actions).toMatchObject([
      [
        { action: 1, service: {} },
        { action: 1, task: { nodeId: 'n' } },
        { action: 2, service: {} },
      ],
    ]);
  });

  it('goes on when a stage throws, and tries that stage again', async () => {
    const { solo, write, clock, log } = setUp();
    let steps = 0;
    solo.head.addStage({
      name: 'broken',
      changed() {},
      step() {
        if (++steps === 1) throw new Error('bug');
        return false;
      },
    });
    await write((tx) => tx.create('config', config('a')));
    await clock.until(() => steps === 2);
    expect(log.errors()).toMatchObject([{ stage: 'broken' }]);
  });

  it('ends the term when a stage cannot note a change, and drops the write that caused it', async () => {
    const { solo, write, clock, store } = setUp();
    const { head } = solo;
    head.addStage({ name: 'broken', changed: bug, step: () => false });
    await expect(write((tx) => tx.create('config', config('a')))).rejects.toMatchObject({ code: Code.Internal });
    expect(head.signal.aborted).toBe(true);
    await clock.until(() => solo.head !== head);
    await write((tx) => tx.create('config', config('b')));
    expect(ids(store.committed.all('config'))).toEqual(['b']);
  });

  it("ends the term when one of the term's listeners fails on a commit, but not for another's", async () => {
    const { solo, write, store } = setUp();
    const { head } = solo;
    store.onCommit(bug, forever);
    await write((tx) => tx.create('config', config('a')));
    expect(head.signal.aborted).toBe(false);
    store.onCommit(bug, head.signal);
    await write((tx) => tx.create('config', config('b')));
    expect(head.signal.aborted).toBe(true);
  });

  it('keeps a leader that takes writes while one stage ends every term that it runs in', async () => {
    const { solo, write, clock, store } = setUp();
    let terms = 0;
    store.onLead((head) => {
      if (++terms > 20) return;
      head.addStage({ name: 'broken', changed: ({ id }) => id === 'poison' && bug(), step: () => false });
      head.addStage({
        name: 'writer',
        changed() {},
        step: () => !head.get('config', 'poison') && !!head.write((tx) => tx.create('config', config('poison'))),
      });
    }, forever);
    solo.elect();
    await clock.advance(60_000);
    expect(terms).toBeGreaterThan(2);
    expect(terms).toBeLessThan(10);
    await write((tx) => tx.create('config', config('a')));
    expect(ids(store.committed.all('config'))).toEqual(['a']);
  });

  it('agrees with a plain model, a follower and a snapshot under random writes', async () => {
    const { solo, store, clock, random, runtime } = setUp();
    const pick = (count) => Math.floor(random.fraction() * count);
    const model = new Map();
    for (let round = 0; round < 600; round++) {
      const task = Task.create({ id: `t${pick(12)}`, nodeId: `n${pick(3)}` });
      const verb = !model.has(task.id) ? 'create' : pick(3) ? 'update' : 'remove';
      solo.head.write((tx) => tx[verb]('task', verb === 'remove' ? task.id : task));
      if (verb === 'remove') model.delete(task.id);
      else model.set(task.id, task);
      [solo.hold, solo.release, () => solo.head.cut(), () => {}][pick(4)]();
      if (pick(2)) await clock.advance();
      expect(ids(solo.head.find('task', 'node', 'n1'))).toEqual(
        ids([...model.values()].filter((t) => t.nodeId === 'n1')),
      );
      expect(solo.head.count('task')).toBe(model.size);
    }
    solo.release();
    await clock.advance();
    const [follower, restored] = [new Store(runtime), new Store(runtime)];
    for (const [i, entry] of solo.entries.entries()) follower.apply(i + 1, entry);
    await restored.restore(store.index, Buffer.concat(await store.snapshot()));
    const contents = ({ committed }) =>
      committed
        .all('task')
        .map((task) => encode(Task, task).toString('hex'))
        .sort();
    expect(ids(store.committed.all('task'))).toEqual([...model.keys()].sort());
    expect(contents(follower)).toEqual(contents(store));
    expect(contents(restored)).toEqual(contents(store));
  });
});

describe('a follower', () => {
  it('drops a whole entry when one action fails', () => {
    const runtime = simulatedRuntime();
    const store = new Store(runtime);
    const action = [
      { action: 1, config: config('a') },
      { action: 2, config: config('missing') },
    ];
    store.apply(1, encode(InternalRaftRequest, InternalRaftRequest.create({ action })));
    expect([store.index, store.committed.count('config')]).toEqual([1, 0]);
    expect(runtime.log.errors()).toMatchObject([{ cause: 'config missing not found' }]);
  });

  it('holds one spec for tasks that have equal ones', async () => {
    const { solo, write, runtime } = setUp();
    for (const id of ['a', 'b'])
      await write((tx) =>
        tx.create('task', { ...Task.create({ id }), spec: TaskSpec.create({ container: { image: 'x' } }) }),
      );
    const follower = new Store(runtime);
    for (const [i, entry] of solo.entries.entries()) follower.apply(i + 1, entry);
    expect(follower.committed.get('task', 'a').spec).toBe(follower.committed.get('task', 'b').spec);
  });
});

it('writes every kind into the field of a StoreSnapshot that stock reads it from', async () => {
  const { store, write } = setUp();
  const { CODECS } = await import('../api/objects.js');
  await write((tx) => {
    for (const kind of KINDS)
      tx.create(kind, CODECS[kind].create({ id: kind, kind: 'extension', annotations: { name: kind } }));
  });
  const snapshot = StoreSnapshot.decode(Buffer.concat(await store.snapshot()));
  for (const kind of KINDS) expect(ids(snapshot[`${kind}s`])).toEqual([kind]);
});

describe('watches', () => {
  it('resume after a version, with only the changes asked for', async () => {
    const { store, write } = setUp();
    for (const id of ['a', 'b', 'c']) await write((tx) => tx.create('config', config(id)));
    const commits = store.watch({ signal: forever, after: 1, filter: ({ id }) => id !== 'c' })[Symbol.asyncIterator]();
    await write((tx) => tx.remove('config', 'a'));
    expect((await commits.next()).value).toMatchObject({ index: 2, changes: [{ id: 'b' }] });
    expect((await commits.next()).value).toMatchObject({ index: 4, changes: [{ id: 'a', after: undefined }] });
    await commits.return();
    expect(store.watcherCount).toBe(0);
  });

  it('drop a reader that has stopped, and no other', async () => {
    const { store, write } = setUp();
    const [stalled, reading] = [1, 2].map(() => store.watch({ signal: forever })[Symbol.asyncIterator]());
    for (let i = 1; i <= 40; i++) {
      await write((tx) => tx.create('config', config(`c${i}`, `c${i}`, 1_000_000)));
      expect((await reading.next()).value.index).toBe(i);
    }
    expect(store.watcherCount).toBe(1);
    await expect(stalled.next()).rejects.toMatchObject({ code: Code.ResourceExhausted });
    expect(() => store.watch({ signal: forever, after: 1 })).toThrow('version 1 is too old');
  });
});
