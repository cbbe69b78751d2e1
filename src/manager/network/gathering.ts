// Each message costs every node a change of its kernel and its names. So news that no request depends on is gathered.
import type { OverlayTask } from '../../api/starling.js';
import type { Clock } from '../../runtime/clock.js';
import { sleep, type Wakeup } from '../../runtime/waiting.js';
import type { Sheet, Table } from './catalog.js';
import type { Records } from './records.js';

/** Less than a container takes to start, so its peers know its address before it sends to them. */
export const GATHER_MS = 100;

export class Gathering {
  readonly #waiting = new Set<Wakeup>();
  /** The services, each with its network, of which a task has just begun to serve. */
  readonly #justServed = new Set<string>();
  #suspensions = 0;

  constructor(
    private readonly clock: Clock,
    private readonly signal: AbortSignal,
  ) {}

  /** Call it once for each change of a record, which the sheet already holds. */
  canWait(sheet: Sheet, table: Table, id: string, before: Records[Table] | undefined): boolean {
    if (this.#suspensions > 0) return false;
    const task = sheet.tasks.get(id);
    if (!task) return table === 'services' && !before;
    const old = before as OverlayTask | undefined;
    // A container of no service may be running already.
    if (!task.serviceId || task.listed || old?.listed || old?.serving) return false;
    if (!task.serving) return true;
    // It may be the only one of its service that can answer, unless another has just been told of.
    const key = `${sheet.network.id} ${task.serviceId}`;
    if (this.#justServed.has(key)) return true;
    this.#justServed.add(key);
    this.#later(() => this.#justServed.delete(key));
    return false;
  }

  wakeLater(wakeup: Wakeup): void {
    if (this.#waiting.size === 0) this.#later(() => this.#wake());
    this.#waiting.add(wakeup);
  }

  /** For as long as someone waits for the nodes to have heard everything. */
  async suspendedDuring(work: () => Promise<void>): Promise<void> {
    this.#suspensions++;
    this.#wake();
    try {
      await work();
    } finally {
      this.#suspensions--;
    }
  }

  #later(action: () => void): void {
    void sleep(this.clock, GATHER_MS, this.signal).then(action);
  }

  #wake(): void {
    for (const wakeup of this.#waiting) wakeup.wake();
    this.#waiting.clear();
  }
}
