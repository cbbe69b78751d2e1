// One real agent, under scripted managers that behave as stock's do on the wire.
import { startAgent } from '../../src/agent/agent.js';
import { memoryStorage } from '../../src/agent/tasks/storage.js';
import { bind } from '../../src/api/calls.js';
import { unavailable } from '../../src/api/errors.js';
import { UsageDefinition } from '../../src/api/starling.js';
import {
  AssignmentsMessage,
  DispatcherDefinition,
  LogBrokerDefinition,
  SessionMessage,
  SubscriptionMessage,
  Task,
  TaskState,
} from '../../src/api/swarmkit.js';
import { toDuration } from '../../src/api/time.js';
import { localChannel } from '../../src/rpc/local.js';
import { Queue } from '../../src/runtime/queue.js';

/** Test processes share the folder that holds secrets, and a node clears away what it finds there under its ID. */
export const NODE_ID = `node${process.pid}`;

export function taskOf(id, container = {}, rest = {}) {
  return Task.fromPartial({
    id,
    nodeId: NODE_ID,
    serviceId: 'service1',
    slot: 1,
    serviceAnnotations: { name: 'web' },
    desiredState: TaskState.RUNNING,
    status: { state: TaskState.ASSIGNED },
    ...rest,
    spec: { container: { image: 'busybox', ...container }, ...rest.spec },
  });
}

export class ScriptedManagers {
  addresses = ['m1:2377', 'm2:2377', 'm3:2377'];
  /** Addresses that refuse connections, and those that never answer. */
  down = new Set();
  silent = new Set();
  /** Whether statuses are acknowledged and then lost. */
  forgetful = false;
  tasks = new Map();
  dependencies = [];
  /** Every attempt to open a session: `{ address, request, time }`. */
  attempts = [];
  /** Every call that reported statuses. */
  reports = [];
  published = [];
  usage = [];
  /** Awaited before a message of logs is taken. */
  logGate = undefined;
  saved = new Map();
  #sequence = 0;
  #streams = {};

  constructor(runtime) {
    this.runtime = runtime;
  }

  startAgent(executor, options = {}) {
    return startAgent({
      runtime: this.runtime,
      nodeId: NODE_ID,
      executor,
      storage: memoryStorage(this.saved),
      dial: (address) => localChannel(this.runtime.clock, this.#services(address), { address: '' }),
      managers: () => this.addresses.slice(0, 1),
      ...options,
    });
  }

  status = (id) => this.tasks.get(id).status;
  state = (id) => TaskState[this.status(id).state];

  /** Takes tasks, `{ secret }` and `{ config }`. */
  assign(...items) {
    for (const item of items) {
      if (item.id) this.tasks.set(item.id, item);
      else this.dependencies.push(item);
    }
    this.send({ type: 1, changes: items.map((item) => ({ assignment: item.id ? { task: item } : item })) });
  }

  desire(id, desiredState) {
    this.assign({ ...this.tasks.get(id), desiredState });
  }

  unassign(id) {
    this.tasks.delete(id);
    this.send({ type: 1, changes: [{ action: 1, assignment: { task: { id } } }] });
  }

  send(message) {
    const position = { appliesTo: String(this.#sequence), resultsIn: String(++this.#sequence) };
    this.#streams.assignments?.push(AssignmentsMessage.fromPartial({ ...position, ...message }));
  }

  subscribe(subscription) {
    this.#streams.subscriptions.push(SubscriptionMessage.fromPartial(subscription));
  }

  wantUsage(wanted) {
    this.#streams.usage.push(wanted);
  }

  endSession() {
    this.#streams.session.end(unavailable('leadership was lost'));
    this.#streams = {};
  }

  #services(address) {
    const reach = () => {
      if (this.down.has(address)) throw unavailable(`cannot reach ${address}`);
      return this.silent.has(address) ? new Promise(() => {}) : undefined;
    };
    const open = (name) => {
      this.#streams[name] = new Queue();
      return this.#streams[name];
    };
    return [
      bind(DispatcherDefinition, {
        session: (request) => {
          this.attempts.push({ address, request, time: this.runtime.clock.monotonic() });
          if (reach()) return new Queue();
          const managers = this.addresses.map((addr) => ({ peer: { addr }, weight: 10 }));
          open('session').push(SessionMessage.fromPartial({ sessionId: `s${this.attempts.length}`, managers }));
          return this.#streams.session;
        },
        heartbeat: async () => reach() ?? { period: toDuration(5000) },
        assignments: () => {
          const stream = open('assignments');
          const all = [...this.dependencies, ...[...this.tasks.values()].map((task) => ({ task }))];
          this.send({ changes: all.map((assignment) => ({ assignment })) });
          return stream;
        },
        updateTaskStatus: async ({ updates }) => {
          await reach();
          this.reports.push(updates);
          for (const { taskId, status } of this.forgetful ? [] : updates) {
            if (this.tasks.has(taskId)) this.tasks.set(taskId, { ...this.tasks.get(taskId), status });
          }
          return {};
        },
      }),
      bind(UsageDefinition, {
        listenUsageWanted: () => open('usage'),
        reportUsage: async ({ tasks }) => this.usage.push(tasks) && {},
      }),
      bind(LogBrokerDefinition, {
        listenSubscriptions: () => open('subscriptions'),
        publishLogs: async (messages) => {
          for await (const message of messages) {
            this.published.push(message);
            await this.logGate;
          }
          return {};
        },
      }),
    ];
  }

  /** The text that has been published for a subscription. */
  logText(id) {
    const messages = this.published.filter(({ subscriptionId }) => subscriptionId === id);
    return Buffer.concat(messages.flatMap((batch) => batch.messages.map(({ data }) => data))).toString();
  }

  logsClosed(id) {
    return this.published.some(({ subscriptionId, close }) => subscriptionId === id && close);
  }
}
