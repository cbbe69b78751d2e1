// The stage that writes what claims.ts finds.
import type { Task } from '../../api/swarmkit.js';
import { hasLocalMounts } from '../../model/local-mounts.js';
import { saveLocalVolume, volumeIn } from '../../model/local-volumes.js';
import { withRecord } from '../../model/task-record.js';
import type { Term } from '../../store/term.js';
import type { Change, Stage } from '../../store/view.js';
import { noteOf, slotsWithVolumes } from './claims.js';

const WRITES_PER_STEP = 20;

export class Tracker implements Stage {
  readonly name = 'local volumes';
  /** Service IDs. */
  readonly #dirty = new Set<string>();

  /** Looks at every service first, which finds the volumes of tasks that a stock or an older leader started. */
  constructor(private readonly term: Term) {
    this.#touchAll();
  }

  changed(change: Change): void {
    if (change.kind === 'task') {
      if (change.after?.nodeId && hasLocalMounts(change.after.spec)) this.#dirty.add(change.after.serviceId);
    } else if (change.kind === 'service') {
      if (hasLocalMounts(change.after?.spec?.task)) this.#dirty.add(change.id);
    } else if (change.kind === 'cluster') {
      if (change.before?.spec !== change.after?.spec) this.#touchAll();
    } else {
      for (const { service } of volumeIn(change, 'after')?.copies.flatMap(({ users }) => users) ?? []) {
        const id = this.term.head.byName('service', service)?.id;
        if (id) this.#dirty.add(id);
      }
    }
  }

  step(): boolean {
    const { head, runtime } = this.term;
    const [id] = this.#dirty;
    if (id === undefined) return false;
    this.#dirty.delete(id);
    const service = head.get('service', id);
    let writes = 0;
    for (const slot of service ? slotsWithVolumes(head, service) : []) {
      const note = service && noteOf(head, service, slot, runtime.clock.now());
      if (!note) continue;
      this.#dirty.add(id);
      head.write((tx) => {
        if ('save' in note) saveLocalVolume(tx, runtime.random, note.save);
        else tx.update('task', withRecord(tx.get('task', note.evict.id) as Task, { evicted: true }));
      });
      if (++writes === WRITES_PER_STEP) break;
    }
    return true;
  }

  #touchAll(): void {
    for (const { id, spec } of this.term.head.all('service')) if (hasLocalMounts(spec?.task)) this.#dirty.add(id);
  }
}
