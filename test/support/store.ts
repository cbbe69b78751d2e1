import { unavailable } from '../../src/api/errors.js';
import { Store } from '../../src/store/store.js';

/**
 * A real store that leads alone, on any clock. Each entry commits in the next turn, or on `release` after `hold`.
 * `elect` ends the term, loses what was not committed, and returns the new head.
 */
export function soloStore(runtime) {
  const store = new Store(runtime);
  const entries = [];
  let pending = [];
  let held = false;
  let term;

  function commit() {
    while (!held && pending.length > 0) {
      entries.push(pending.shift());
      store.apply(store.index + 1, entries.at(-1));
    }
  }

  const solo = {
    store,
    head: undefined,
    /** The payload of every committed entry. */
    entries,
    hold() {
      held = true;
    },
    release() {
      held = false;
      commit();
    },
    depose() {
      pending = [];
      term?.abort(unavailable('this manager is no longer the leader'));
    },
    elect() {
      solo.depose();
      term = new AbortController();
      const { signal } = term;
      store.lead({
        signal,
        nextIndex: () => store.index + pending.length + 1,
        propose(data) {
          pending.push(data);
          runtime.clock.defer(commit);
        },
        barrier: async () => signal.throwIfAborted(),
        resign: () => signal.aborted || solo.elect(),
      });
      return solo.head;
    },
  };
  store.onLead((head) => {
    solo.head = head;
  }, new AbortController().signal);
  solo.elect();
  return solo;
}

/** A Term for the solo store's current head, with one manager whose node ID is `leader`. */
export function soloTerm(runtime, solo, clusterId = 'cluster') {
  const self = { raftId: '1', nodeId: 'leader', address: '127.0.0.1:2377', leader: true, reachable: true };
  const membership = {
    members: () => [{ ...self, implementation: 'starling' }],
    onChange() {},
    whyNotRemove: (nodeId) => (nodeId === self.nodeId ? 'it is the last manager' : undefined),
    remove: async () => {},
    transferLeadership: () => Promise.reject(unavailable('there is no other manager')),
  };
  return { runtime, store: solo.store, head: solo.head, membership, nodeId: self.nodeId, clusterId };
}
