// Sends an order to a node over the stream that it keeps open, and waits for its report.
import { type Binding, bind, type Call } from '../../api/calls.js';
import { DoctorRelayDefinition, ProbeOrder, type ProbeReport } from '../../api/starling.js';
import { nodeIdOf } from '../../controlapi/handlers.js';
import { untilAborted } from '../../rpc/local.js';
import { Queue } from '../../runtime/queue.js';
import { newId } from '../../runtime/random.js';
import type { Runtime } from '../../runtime/runtime.js';

const ANSWER_TIMEOUT_MS = 8000;

export interface Answer extends ProbeReport {
  /** By the leader's clock. */
  readonly askedMs: number;
  readonly answeredMs: number;
}

export class ProbeRelay {
  readonly #listeners = new Map<string, Queue<ProbeOrder>>();
  /** By node, so that a node can answer only what it was asked. */
  readonly #waiting = new Map<string, { readonly order: ProbeOrder; settle(report?: ProbeReport): void }>();

  readonly binding: Binding = bind(DoctorRelayDefinition, {
    listenProbes: (_, call) => this.#listen(call),
    reportProbe: async (report, call) => {
      const waiting = this.#waiting.get(nodeIdOf(call));
      if (waiting?.order.id === report.id) waiting.settle(report);
      return {};
    },
  });

  constructor(private readonly runtime: Runtime) {}

  /** Undefined if the node does not answer in time. Ask a node one thing at a time. */
  ask(nodeId: string, fields: Partial<ProbeOrder>): Promise<Answer | undefined> {
    const { clock, random } = this.runtime;
    const order = ProbeOrder.create({ ...fields, id: newId(random) });
    const askedMs = clock.now();
    return new Promise((resolve) => {
      const settle = (report?: ProbeReport): void => {
        timer.cancel();
        this.#waiting.delete(nodeId);
        resolve(report && { ...report, askedMs, answeredMs: clock.now() });
      };
      const timer = clock.after(ANSWER_TIMEOUT_MS, () => settle());
      this.#waiting.set(nodeId, { order, settle });
      this.#listeners.get(nodeId)?.push(order);
    });
  }

  async *#listen(call: Call): AsyncGenerator<ProbeOrder> {
    const nodeId = nodeIdOf(call);
    const orders = new Queue<ProbeOrder>();
    this.#listeners.get(nodeId)?.end();
    this.#listeners.set(nodeId, orders);
    // After a change of leader a node may arrive after its order.
    const waiting = this.#waiting.get(nodeId);
    if (waiting) orders.push(waiting.order);
    try {
      yield* untilAborted(orders, call.signal);
    } finally {
      orders.end();
      if (this.#listeners.get(nodeId) === orders) this.#listeners.delete(nodeId);
    }
  }
}
