// A machine that runs tasks on a simulated clock. It outlives its agents, as an Engine does.
import { exitError } from '../../src/agent/executor.js';
import { NodeDescription } from '../../src/api/swarmkit.js';
import { capabilityLabels } from '../../src/model/capabilities.js';
import { Listeners, unlessAborted } from '../../src/runtime/signals.js';
import { deferred, sleep } from '../../src/runtime/waiting.js';

export class SimulatedMachine {
  /** By task ID: `{ task, state: 'created' | 'running' | 'exited', exitCode, secrets, lines }`. */
  containers = new Map();
  /** The ID of every task that was started, as often as it was. */
  started = [];
  /** Called before each step with its name and the task. It may wait, or throw to fail the step. */
  before = async (_step, _task, _signal) => {};
  /** What a task uses now. */
  load = (_task) => ({ cores: 0, memoryBytes: 0 });
  #changed = new Listeners();
  #broken = false;

  /** Each step takes `stepMs`. */
  constructor(clock, { stepMs = 0, ...description } = {}) {
    Object.assign(this, { clock, stepMs });
    this.description = NodeDescription.fromPartial({
      hostname: 'machine',
      platform: { architecture: 'x86_64', os: 'linux' },
      resources: { nanoCpus: 8e9, memoryBytes: 2 ** 34 },
      engine: {
        labels: capabilityLabels({ executor: 'process' }),
        plugins: [{ type: 'Network', name: 'overlay' }],
      },
      ...description,
    });
  }

  running() {
    return [...this.containers].flatMap(([id, { state }]) => (state === 'running' ? [id] : []));
  }

  exit(id, exitCode) {
    const container = this.containers.get(id);
    if (container?.state !== 'running') return;
    Object.assign(container, { state: 'exited', exitCode }).exited.resolve();
  }

  powerCut() {
    for (const id of this.running()) this.exit(id, 255);
  }

  /** While it is broken it cannot describe itself, like a machine whose Engine is down. */
  change({ broken = false, ...description }) {
    this.#broken = broken;
    this.description = { ...this.description, ...description };
    this.#changed.emit();
  }

  /** One for each agent. */
  executor() {
    return {
      describe: async () => {
        if (this.#broken) throw new Error('the machine is broken');
        return this.description;
      },
      onChange: (listener, signal) => this.#changed.add(listener, signal),
      controller: (context) => this.#controller(context),
      leftovers: async () => [...this.containers.values()].map(({ task }) => ({ ...task, status: undefined })),
      close: async () => {},
    };
  }

  #controller(context) {
    const { id } = context.task();
    let [cpuNanos, measured] = [0, this.clock.monotonic()];
    const container = () => this.containers.get(id);
    const existing = () => {
      if (!container()) throw new Error('container destroyed');
      return container();
    };
    const step = (name, act) => async (signal) => {
      await this.before(name, context.task(), signal);
      if (this.stepMs > 0) await sleep(this.clock, this.stepMs, signal);
      signal.throwIfAborted();
      await act(signal);
    };
    return {
      prepare: step('prepare', () => {
        if (container()) return;
        const task = context.task();
        const secrets = (task.spec?.container?.secrets ?? []).map(({ secretId, secretName }) => {
          if (!context.secret(secretId)) throw new Error(`secret ${secretName}: the manager did not send it`);
          return context.secret(secretId);
        });
        this.containers.set(id, { task, state: 'created', exitCode: 0, secrets, lines: [], exited: deferred() });
      }),
      start: step('start', () => {
        if (existing().state !== 'created') return;
        container().state = 'running';
        this.started.push(id);
      }),
      wait: step('wait', async (signal) => {
        const { exited } = existing();
        await unlessAborted(exited.promise, signal);
        if (container().exitCode !== 0) throw exitError(container().exitCode);
      }),
      stop: step('stop', () => this.exit(id, 143)),
      remove: step('remove', () => this.containers.delete(id)),
      observed: () => (container() ? { container: { containerId: id, pid: 0, exitCode: container().exitCode } } : {}),
      usage: async () => {
        const { cores, memoryBytes } = this.load(context.task());
        cpuNanos += cores * (this.clock.monotonic() - measured) * 1e6;
        measured = this.clock.monotonic();
        return { cpuNanos, memoryBytes };
      },
      async *logs() {
        for (const line of container()?.lines ?? []) yield { stream: 1, data: Buffer.from(line), attrs: [] };
      },
    };
  }
}
