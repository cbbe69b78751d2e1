// Sends backup orders to nodes over the streams that they keep open, and waits for their reports.
import { type Binding, bind, type Call } from '../../api/calls.js';
import { failedPrecondition } from '../../api/errors.js';
import { BackupOrder, BackupRelayDefinition, BackupReport } from '../../api/starling.js';
import { nodeIdOf } from '../../controlapi/handlers.js';
import type { BackupStore } from '../../model/backups.js';
import { hostnameOf } from '../../model/nodes.js';
import { isLost } from '../../model/tasks.js';
import { untilAborted } from '../../rpc/local.js';
import { Queue } from '../../runtime/queue.js';
import { newId } from '../../runtime/random.js';
import { childController, Listeners, onAbort, unlessAborted } from '../../runtime/signals.js';
import { deferred, sleep } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';

/** After a change of leader a node may arrive after its order. */
const ARRIVAL_MS = 15_000;
const MAX_ERROR_LENGTH = 1000;

interface Listener {
  readonly orders: Queue<BackupOrder>;
  readonly waiting: Map<string, (report: BackupReport) => void>;
}

export class BackupRelay {
  readonly #listeners = new Map<string, Listener>();
  readonly #arrived = new Listeners();

  readonly binding: Binding = bind(BackupRelayDefinition, {
    listenBackupOrders: (_, call) => this.#listen(call),
    reportBackup: async (report, call) => {
      this.#listeners.get(nodeIdOf(call))?.waiting.get(report.id)?.(report);
      return {};
    },
  });

  constructor(private readonly term: Term) {
    // A node that has lost power never closes its stream.
    term.store.onCommit(({ changes }) => {
      for (const change of changes) if (change.kind === 'node' && isLost(change.after)) this.#drop(change.id);
    }, term.head.signal);
  }

  /** Rejects with the node's own error, under its name. */
  async ask(nodeId: string, { environment }: BackupStore, fields: Partial<BackupOrder>): Promise<BackupReport> {
    const { runtime, store, head } = this.term;
    const node = store.committed.get('node', nodeId);
    const hostname = node ? hostnameOf(node) : nodeId;
    const listener = isLost(node) ? undefined : await this.#listenerOf(nodeId);
    if (!listener) {
      const why = isLost(node) ? 'is down' : 'makes no backups: it needs a current swarmd, with a Docker Engine';
      throw failedPrecondition(`${hostname} ${why}`);
    }
    const order = BackupOrder.create({ ...fields, environment, hostname, id: newId(runtime.random) });
    const answer = deferred<BackupReport>();
    listener.waiting.set(order.id, answer.resolve);
    listener.orders.push(order);
    const report = await unlessAborted(answer.promise, head.signal).finally(() => listener.waiting.delete(order.id));
    if (report.error) throw failedPrecondition(`${hostname}: ${report.error.slice(0, MAX_ERROR_LENGTH)}`);
    return report;
  }

  async #listenerOf(nodeId: string): Promise<Listener | undefined> {
    const { runtime, head } = this.term;
    const waiting = childController(head.signal);
    this.#arrived.add(() => this.#listeners.has(nodeId) && waiting.abort(), waiting.signal);
    if (!this.#listeners.has(nodeId)) await sleep(runtime.clock, ARRIVAL_MS, waiting.signal);
    waiting.abort();
    head.signal.throwIfAborted();
    return this.#listeners.get(nodeId);
  }

  #drop(nodeId: string): void {
    const listener = this.#listeners.get(nodeId);
    this.#listeners.delete(nodeId);
    listener?.orders.abort();
    const lost = BackupReport.create({ error: 'the node lost its connection to the leader' });
    for (const settle of listener?.waiting.values() ?? []) settle(lost);
  }

  async *#listen(call: Call): AsyncGenerator<BackupOrder> {
    const nodeId = nodeIdOf(call);
    const listener: Listener = { orders: new Queue(), waiting: new Map() };
    this.#drop(nodeId);
    this.#listeners.set(nodeId, listener);
    this.#arrived.emit();
    const leave = (): void => {
      if (this.#listeners.get(nodeId) === listener) this.#drop(nodeId);
    };
    onAbort(call.signal, leave);
    try {
      yield* untilAborted(listener.orders, call.signal);
    } finally {
      leave();
    }
  }
}
