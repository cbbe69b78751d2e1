// What all parts of one simulated run share: its clock, its chance, its network, its machines and its trace.

import { SimulatedNetwork } from '../support/network.js';
import { SimulatedClock, seededRandom } from '../support/runtime.js';
import { VolumeDisks } from '../support/volume-disks.js';
import { Invariants } from './invariants.js';
import { Machine } from './machine.js';

/** Errors that swarmd is right to log while faults are on. Any other is a bug. */
const EXPECTED_ERRORS = /ENOSPC|disk is full|cannot start the manager/;

export class World {
  clock = new SimulatedClock();
  disks = new VolumeDisks();
  /** True while faults are on. */
  stormy = false;
  /** The chance that a batch of Raft messages is lost, late or doubled. */
  garbling = 0;
  trace = [];
  /** The first thing that went wrong. */
  failure;

  constructor(seed, { verbose = false } = {}) {
    this.verbose = verbose;
    this.random = seededRandom(seed);
    this.disks.passMs = () => this.between(5, 400);
    this.network = new SimulatedNetwork(this);
    this.invariants = new Invariants(this);
    this.machines = Array.from({ length: this.between(3, 5) }, (_, i) => new Machine(this, `10.9.0.${i + 1}`));
  }

  chance(probability) {
    return probability > 0 && this.random.fraction() < probability;
  }

  between(low, high) {
    return low + Math.floor(this.random.fraction() * (high - low + 1));
  }

  pick(items) {
    return items[this.between(0, items.length - 1)];
  }

  /** One of a table's entries, each `[weight, value]`, with its key. */
  pickWeighted(table) {
    return this.pick(Object.entries(table).flatMap(([name, [weight, value]]) => Array(weight).fill([name, value])));
  }

  note(text) {
    if (!this.failure) this.trace.push(`${(this.clock.monotonic() / 1000).toFixed(3).padStart(8)}  ${text}`);
  }

  fail(text) {
    this.note(`FAILED: ${text}`);
    this.failure ??= text;
  }

  get leader() {
    return this.machines.find(({ manager }) => manager?.leads);
  }

  loggerFor(machine, alive) {
    const method = (level) => (fields, message) => {
      if (!alive() || (level !== 'error' && !this.verbose)) return;
      const details = JSON.stringify(fields, (_, value) =>
        value instanceof Error ? (level === 'error' ? value.stack : value.message) : value,
      );
      const line = `${machine.name} ${level}: ${message === undefined ? fields : `${message} ${details}`}`;
      if (level === 'error' && !EXPECTED_ERRORS.test(line)) this.fail(line);
      else this.note(line);
    };
    const logger = {
      debug: method('debug'),
      info: method('info'),
      warn: method('warn'),
      error: method('error'),
      child: () => logger,
    };
    return logger;
  }
}
