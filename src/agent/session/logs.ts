// Publishes the logs of this node's tasks to the log broker, no faster than it takes them.
import { messageOf, unavailable } from '../../api/errors.js';
import {
  LogBrokerDefinition,
  type LogMessage,
  type LogSelector,
  LogStream,
  LogSubscriptionOptions,
  type PublishLogsMessage,
  type SubscriptionMessage,
  type Task,
  TaskState,
} from '../../api/swarmkit.js';
import { toTimestamp } from '../../api/time.js';
import type { Runtime } from '../../runtime/runtime.js';
import { childController, unlessAborted } from '../../runtime/signals.js';
import { deferred, nextTurn, Wakeup } from '../../runtime/waiting.js';
import type { LogLine } from '../executor.js';
import type { TaskDriver } from '../tasks/driver.js';
import type { Worker } from '../tasks/worker.js';
import type { Session } from './session.js';

const BATCH_BYTES = 256 * 1024;
const MESSAGE_OVERHEAD = 128;

export async function publishLogs(runtime: Runtime, worker: Worker, { channel, signal }: Session): Promise<void> {
  const broker = channel.client(LogBrokerDefinition);
  const open = new Map<string, AbortController>();
  try {
    for await (const subscription of broker.listenSubscriptions({}, { signal })) {
      const { id } = subscription;
      if (subscription.close) open.get(id)?.abort();
      if (subscription.close || open.has(id)) continue;
      const life = childController(signal);
      open.set(id, life);
      const publication = new Publication(runtime, subscription, life.signal);
      void broker
        .publishLogs(publication.messages(worker), { signal })
        .catch((error: unknown) => runtime.log.debug(`cannot publish logs: ${messageOf(error)}`))
        .finally(() => {
          life.abort();
          open.delete(id);
        });
    }
    throw unavailable('the manager ended the stream of log subscriptions');
  } finally {
    for (const life of open.values()) life.abort();
  }
}

function selects(selector: LogSelector | undefined, { id, serviceId, nodeId }: Task): boolean {
  if (!selector) return false;
  return selector.taskIds.includes(id) || selector.serviceIds.includes(serviceId) || selector.nodeIds.includes(nodeId);
}

/** One subscription. Its tasks fill one batch, and wait while that is full. */
class Publication {
  readonly #options: LogSubscriptionOptions;
  readonly #wakeup = new Wakeup();
  #batch: LogMessage[] = [];
  #bytes = 0;
  #taken = deferred();
  #readers = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly subscription: SubscriptionMessage,
    private readonly signal: AbortSignal,
  ) {
    this.#options = subscription.options ?? LogSubscriptionOptions.fromPartial({});
  }

  async *messages(worker: Worker): AsyncGenerator<PublishLogsMessage> {
    const { signal } = this;
    const { follow } = this.#options;
    const subscriptionId = this.subscription.id;
    const seen = new WeakSet<TaskDriver>();
    const consider = (driver: TaskDriver, tail: number): void => {
      if (driver.status.state < TaskState.STARTING || seen.has(driver)) return;
      if (!selects(this.subscription.selector, driver.task)) return;
      seen.add(driver);
      void this.#read(driver, tail);
    };
    for (const driver of worker.drivers.values()) consider(driver, this.#options.tail);
    // All that a later task writes is new, whatever the tail.
    if (follow) worker.statusChanged.add((driver) => consider(driver, 0), signal);

    while (!signal.aborted && (follow || this.#readers > 0 || this.#batch.length > 0)) {
      if (this.#batch.length === 0) {
        await this.#wakeup.wait(signal);
        continue;
      }
      await nextTurn(this.runtime.clock);
      const messages = this.#batch;
      this.#batch = [];
      this.#bytes = 0;
      this.#taken.resolve();
      this.#taken = deferred();
      yield { subscriptionId, messages, close: false };
    }
    yield { subscriptionId, messages: [], close: true };
  }

  async #read({ task, controller }: TaskDriver, tail: number): Promise<void> {
    this.#readers++;
    let skip = Math.max(tail, 0);
    try {
      for await (const line of controller.logs({ ...this.#options, tail: Math.min(tail, 0) }, this.signal)) {
        while (this.#bytes >= BATCH_BYTES) await unlessAborted(this.#taken.promise, this.signal);
        if (skip-- <= 0) this.#add(task, line);
      }
    } catch (error) {
      this.#add(task, {
        timestamp: toTimestamp(this.runtime.clock.now()),
        stream: LogStream.LOG_STREAM_STDERR,
        data: Buffer.from(`swarmd: cannot read the logs of this task: ${messageOf(error)}\n`),
        attrs: [],
      });
    }
    this.#readers--;
    this.#wakeup.wake();
  }

  #add({ id: taskId, serviceId, nodeId }: Task, line: LogLine): void {
    this.#batch.push({ ...line, context: { serviceId, nodeId, taskId } });
    this.#bytes += line.attrs.reduce((sum, { key, value }) => sum + key.length + value.length, MESSAGE_OVERHEAD);
    this.#bytes += line.data.length;
    this.#wakeup.wake();
  }
}
