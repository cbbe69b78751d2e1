// After a restore, a new manager takes the place and the labels of the lost manager that had its hostname.
// Workers do not: a node chooses its own hostname, and labels can decide which secrets it gets.
import { type Node, NodeRole, NodeStatus_State } from '../../api/swarmkit.js';
import { blacklistNode } from '../../ca/blacklist.js';
import { FORMER_MANAGERS } from '../../model/former-managers.js';
import { clusterOf, type View } from '../../model/view.js';
import { supervise } from '../../runtime/supervise.js';
import { Wakeup } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';

const isReady = (node: Node): boolean => node.status?.state === NodeStatus_State.READY;

function successorOf(view: View, former: Node): Node | undefined {
  const hostname = former.description?.hostname.toLowerCase();
  const namesakes = hostname ? view.find('node', 'hostname', hostname).filter(({ id }) => id !== former.id) : [];
  const [only] = namesakes;
  return namesakes.length === 1 && only?.role === NodeRole.MANAGER && isReady(only) ? only : undefined;
}

export function startSuccessors({ runtime, store, head }: Term): void {
  const { signal } = head;
  const wakeup = new Wakeup();

  const settle = (id: string): Promise<void> =>
    head.transact((tx) => {
      const former = tx.get('node', id);
      if (!former || isReady(former)) return FORMER_MANAGERS.remove(tx, id);
      const [successor, cluster] = [successorOf(tx, former), clusterOf(tx)];
      if (!successor?.spec || !cluster) return;
      const { name = '', indices = [], labels: own } = successor.spec.annotations ?? {};
      const annotations = { name, indices, labels: { ...former.spec?.annotations?.labels, ...own } };
      const availability = successor.spec.availability || (former.spec?.availability ?? 0);
      tx.update('node', { ...successor, spec: { ...successor.spec, annotations, availability } });
      tx.update('cluster', blacklistNode(cluster, former, tx.now));
      tx.remove('node', id);
      FORMER_MANAGERS.remove(tx, id);
      runtime.log.info({ node: successor.id, former: id }, 'a new manager has taken the place of a lost one');
    });

  if (FORMER_MANAGERS.all(store.committed).length === 0) return;
  store.onCommit(({ changes }) => {
    if (changes.some(({ kind }) => kind === 'node')) wakeup.wake();
  }, signal);
  void supervise(runtime, 'successors of lost managers', signal, async () => {
    while (!signal.aborted) {
      const waiting = FORMER_MANAGERS.all(store.committed);
      if (waiting.length === 0) return;
      for (const resource of waiting) await settle(FORMER_MANAGERS.nameOf(resource));
      await wakeup.wait(signal);
    }
  });
}
