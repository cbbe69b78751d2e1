// Brings each node's role to the one desired. A manager leaves the quorum before it becomes a worker.

import { messageOf } from '../../api/errors.js';
import { type Node, NodeRole } from '../../api/swarmkit.js';
import { forModule } from '../../runtime/runtime.js';
import { supervise } from '../../runtime/supervise.js';
import { Backoff, Wakeup } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';

const isChanging = (node: Node | undefined): node is Node =>
  node?.spec !== undefined && node.role !== node.spec.desiredRole;

export function startRoleManager({ runtime, store, head, membership, nodeId: self }: Term): void {
  const { log, clock, random } = forModule(runtime, 'roles');
  const { signal } = head;
  const changing = new Set(
    store.committed
      .all('node')
      .filter(isChanging)
      .map(({ id }) => id),
  );
  const lastObstacle = new Map<string, string>();
  const wakeup = new Wakeup();
  const isMember = (id: string): boolean => membership.members().some(({ nodeId }) => nodeId === id);

  async function evict(id: string): Promise<void> {
    const obstacle = membership.whyNotRemove(id);
    if (obstacle) throw new Error(obstacle);
    await membership.remove(id);
    log.info({ node: id }, 'removed a manager from the quorum');
  }

  async function reconcile(id: string): Promise<void> {
    const node = store.committed.get('node', id);
    const staysManager = node?.spec?.desiredRole === NodeRole.MANAGER;
    if (!staysManager && isMember(id)) await evict(id);
    if (!isChanging(node)) return;
    await head.transact((tx) => {
      const latest = tx.get('node', id);
      if (!isChanging(latest) || (latest.role === NodeRole.MANAGER && isMember(id))) return;
      tx.update('node', { ...latest, role: latest.spec?.desiredRole ?? latest.role });
    });
    log.info({ node: id }, staysManager ? 'promoted a node' : 'demoted a node');
  }

  /** Members that were removed or demoted come too. The leader is last, since its turn ends the term. */
  function pending(): string[] {
    const unwanted = membership
      .members()
      .map(({ nodeId }) => nodeId)
      .filter((id) => store.committed.get('node', id)?.spec?.desiredRole !== NodeRole.MANAGER);
    return [...new Set([...changing, ...unwanted])].sort((a, b) => Number(a === self) - Number(b === self));
  }

  async function run(): Promise<void> {
    const backoff = new Backoff(random, 200, 5000);
    while (!signal.aborted) {
      let failed = false;
      for (const id of pending()) {
        try {
          await reconcile(id);
          lastObstacle.delete(id);
        } catch (error) {
          if (signal.aborted) return;
          failed = true;
          const cause = messageOf(error);
          if (lastObstacle.get(id) !== cause) log.warn({ node: id, cause }, 'a change of role has to wait');
          lastObstacle.set(id, cause);
        }
      }
      if (!failed) backoff.reset();
      const retry = failed ? clock.after(backoff.next(), () => wakeup.wake()) : undefined;
      await wakeup.wait(signal);
      retry?.cancel();
    }
  }

  store.onCommit(({ changes }) => {
    for (const change of changes) {
      if (change.kind !== 'node') continue;
      const { id, before, after } = change;
      if (isChanging(after)) changing.add(id);
      else changing.delete(id);
      if (before?.spec?.desiredRole !== after?.spec?.desiredRole || before?.role !== after?.role) wakeup.wake();
    }
  }, signal);
  membership.onChange(() => wakeup.wake(), signal);
  void supervise(runtime, 'role changes', signal, run);
}
