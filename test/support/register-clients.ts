// Clients that read and compare-and-swap one label of one config, and keep the history for the checker.
import { setTimeout as sleep } from 'node:timers/promises';
import { isOutOfSequence } from '../../src/api/errors.js';
import { ConfigSpec } from '../../src/api/swarmkit.js';
import { whyNotLinearizable } from './linearizability.js';
import { eventually } from './wait.js';

const INITIAL = 'initial';
/** Longer than a pause of the leader, so that what it answers on waking is heard. */
const CALL = { timeoutMs: 15_000 };

const specOf = (value) =>
  ConfigSpec.create({ annotations: { name: 'register', labels: { value } }, data: Buffer.from('x') });

export class RegisterClients {
  history = [];
  #running = true;
  #swaps = 0;

  /** Starts two clients that swap and one that only reads, on each daemon. */
  static async start(daemons) {
    const clients = new RegisterClients();
    clients.daemons = daemons;
    clients.configId = (await daemons[0].control.createConfig({ spec: specOf(INITIAL) })).config.id;
    clients.loops = daemons.flatMap((daemon) => [true, true, false].map((swaps) => clients.#run(daemon, swaps)));
    return clients;
  }

  /** Waits until that many swaps that start from now on have succeeded, through one of these daemons. */
  progress(count, daemons = this.daemons) {
    const [since, skip] = [performance.now(), this.history.length];
    const counts = ({ start, outcome, via }) =>
      start > since && outcome === 'swapped' && daemons.some(({ name }) => name === via);
    return eventually(() => this.history.slice(skip).filter(counts).length >= count);
  }

  async stop() {
    this.#running = false;
    await Promise.all(this.loops);
  }

  /** Stops, reads once more, and gives the checker's verdict. */
  async finish() {
    await this.stop();
    await eventually(() => this.#read(this.daemons[0]));
    return whyNotLinearizable(this.history, INITIAL);
  }

  /** The verdict if one read in the middle had returned the value before the one that it should have. */
  verdictWithStaleRead() {
    const swaps = this.history.filter(({ outcome }) => outcome === 'swapped');
    const swap = swaps[swaps.length >> 1];
    const victim = this.history.find((operation) => 'read' in operation && operation.start > swap.end);
    const forged = this.history.map((operation) => (operation === victim ? { ...victim, read: swap.from } : operation));
    return whyNotLinearizable(forged, INITIAL);
  }

  async #run(daemon, swaps) {
    while (this.#running) {
      const config = await this.#read(daemon).catch(() => sleep(100));
      if (config && swaps) await this.#swap(daemon, config);
      await sleep(Math.random() * 40);
    }
  }

  async #read({ name, control }) {
    const start = performance.now();
    const { config } = await control.getConfig({ configId: this.configId }, CALL);
    this.history.push({ via: name, start, end: performance.now(), read: config.spec.annotations.labels.value });
    return config;
  }

  async #swap({ name, control }, { meta, spec }) {
    const to = `${name}-${this.#swaps++}`;
    const start = performance.now();
    const outcome = await control
      .updateConfig({ configId: this.configId, configVersion: meta.version, spec: specOf(to) }, CALL)
      .then(
        () => 'swapped',
        (error) => (isOutOfSequence(error) ? 'refused' : 'unknown'),
      );
    this.history.push({ via: name, start, end: performance.now(), from: spec.annotations.labels.value, to, outcome });
  }
}
