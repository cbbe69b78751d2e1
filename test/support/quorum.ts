// Managers that are only Raft and a real store, on a simulated clock, disk and network.
import { createHash } from 'node:crypto';
import { unavailable } from '../../src/api/errors.js';
import { Config, RaftConfig, RaftMembershipDefinition } from '../../src/api/swarmkit.js';
import { encode } from '../../src/api/wire.js';
import { openRaft } from '../../src/raft/open.js';
import { handlerTable } from '../../src/rpc/local.js';
import { Listeners } from '../../src/runtime/signals.js';
import { Store } from '../../src/store/store.js';
import { SimulatedDisk } from './disk.js';
import { SimulatedNetwork } from './network.js';
import { simulatedRuntime } from './runtime.js';

export const FOLDER = '/state/raft';

/** DataKeys that are always durable. */
export function memoryKeys(random) {
  let keys = [{ id: 1, key: random.bytes(32) }];
  const listeners = new Listeners();
  return {
    current: () => keys.at(-1),
    all: () => keys,
    onRotate: (listener, signal) => listeners.add(listener, signal),
    async retireBefore(id) {
      keys = keys.filter((key) => key.id >= id);
    },
    rotate() {
      keys = [...keys, { id: keys.at(-1).id + 1, key: random.bytes(32) }];
      listeners.emit();
    },
  };
}

/** One process's view of a shared clock. Its timers wait while it is paused, and never fire once it is dead. */
export function processClock(clock) {
  let held;
  let dead = false;
  const after = (ms, callback) => {
    let cancelled = false;
    const fire = () => cancelled || dead || (held ? held.push(fire) : callback());
    const timer = clock.after(ms, fire);
    return {
      cancel() {
        cancelled = true;
        timer.cancel();
      },
    };
  };
  return {
    now: clock.now,
    monotonic: clock.monotonic,
    after,
    defer: (callback) => void after(0, callback),
    pause() {
      held ??= [];
    },
    resume() {
      const due = held ?? [];
      held = undefined;
      for (const fire of due) fire();
    },
    kill() {
      dead = true;
    },
  };
}

export class Manager {
  /** Undefined while it is not running. */
  raft;
  ending;

  constructor(quorum, name) {
    this.quorum = quorum;
    this.name = name;
    this.host = name;
    this.disk = new SimulatedDisk(quorum.runtime);
    this.keys = memoryKeys(quorum.runtime.random);
  }

  get address() {
    return `${this.host}:2377`;
  }

  get leading() {
    return this.raft !== undefined && this.head?.signal.aborted === false;
  }

  get core() {
    return this.raft?.running?.replica.core;
  }

  /** The names of the objects that it has applied. */
  names() {
    return this.store.committed
      .all('config')
      .map(({ id }) => id)
      .sort();
  }

  /** Equal on two managers if they hold the same objects at the same versions. */
  digest() {
    const hash = createHash('sha256');
    for (const name of this.names()) hash.update(encode(Config, this.store.committed.get('config', name)));
    return hash.digest('hex');
  }

  /** Opens the folder and serves, as a new process. */
  async open(overrides = {}) {
    const { runtime, network } = this.quorum;
    network.powerOn(this.host);
    this.clock = processClock(runtime.clock);
    const own = { ...runtime, clock: this.clock, log: runtime.log.child({ node: this.name }) };
    const store = new Store(own);
    Object.assign(this, { store, head: undefined, ending: undefined });
    store.onLead((head) => {
      if (this.store === store) this.head = head;
      this.quorum.onLead?.(this);
    }, new AbortController().signal);
    const clock = this.clock;
    const dial = network.dialer(this.host, { nodeId: this.name, role: 'swarm-manager', clusterId: 'cluster' });
    this.dial = dial;
    const raft = await this.quorum.openReplication(
      {
        runtime: own,
        disk: this.disk.mount(),
        folder: FOLDER,
        nodeId: this.name,
        address: this.address,
        // A dead process may still have promises to settle, but it reaches nobody.
        dial: (address) => (this.clock === clock ? dial(address) : network.dialer('nowhere')('nowhere:1')),
        probePort: network.portProbe(this.host),
        machine: store,
        keys: this.keys,
        settings: () => this.quorum.settings,
        ...this.quorum.options,
        ...overrides,
      },
      this,
    );
    this.raft = raft;
    const unlisten = network.listen(this.address, this.#serve(raft));
    void raft.ended.then((ending) => {
      if (this.raft !== raft) return;
      unlisten();
      Object.assign(this, { raft: undefined, ending });
    });
    return raft;
  }

  async start(overrides) {
    await (await this.open(overrides)).resume();
  }

  async join(through, overrides) {
    const raft = this.raft ?? (await this.open(overrides));
    const channel = this.dial(through.address);
    await raft.join(channel).finally(() => channel.close());
  }

  /** Resolves once the write is acknowledged. */
  put(name, data = Buffer.from(name)) {
    return this.head.transact((tx) => {
      tx.create('config', Config.create({ id: name, spec: { annotations: { name }, data } }));
    });
  }

  powerOff() {
    this.disk.crash();
    this.died(true);
  }

  kill() {
    this.disk.kill();
    this.died(false);
  }

  died(withItsHost) {
    this.clock?.kill();
    Object.assign(this, { raft: undefined, clock: undefined });
    if (withItsHost) this.quorum.network.powerOff(this.host);
    else this.quorum.network.kill(this.host);
  }

  pause() {
    this.clock.pause();
    this.quorum.network.pause(this.host);
  }

  /** As in Node, overdue timers run before waiting input is read. */
  resume() {
    this.clock?.resume();
    this.quorum.network.resume(this.host);
  }

  /** Membership calls go to the leader's handlers, as a manager's proxy would send them. */
  #serve(raft) {
    const { invoke } = handlerTable(raft.services.filter(({ definition }) => !this.hides?.(definition)));
    return (method, input, call) => {
      if (!method.path.includes(RaftMembershipDefinition.fullName)) return invoke(method, input, call);
      const leaderId = raft.members().find(({ leader }) => leader)?.nodeId;
      const leader = this.quorum.managers.find(({ name }) => name === leaderId)?.raft;
      if (!leader) throw unavailable(raft.whyNoLeader());
      return handlerTable(leader.services).invoke(method, input, call);
    };
  }
}

export class Quorum {
  managers = [];
  settings = RaftConfig.create({ snapshotInterval: 10_000, logEntriesForSlowFollowers: 500 });
  /** Given to every `openRaft`. */
  options = {};

  openReplication = openRaft;

  /** The methods that wait need a simulated clock. */
  constructor(seed = 1, runtime = simulatedRuntime(seed)) {
    this.runtime = runtime;
    this.clock = this.runtime.clock;
    this.network = new SimulatedNetwork(this.runtime);
  }

  /** Managers a, b, c and so on, where a leads. */
  static async of(size, { seed, settings, options } = {}) {
    const quorum = new Quorum(seed);
    Object.assign(quorum.settings, settings);
    Object.assign(quorum.options, options);
    const founder = quorum.add();
    await quorum.run(founder.open().then((raft) => raft.found()));
    while (quorum.managers.length < size) await quorum.run(quorum.add().join(founder));
    await quorum.converge();
    return quorum;
  }

  add() {
    const { length } = this.managers;
    this.managers.push(new Manager(this, length < 26 ? String.fromCharCode(97 + length) : `m${length}`));
    return this.managers.at(-1);
  }

  get running() {
    return this.managers.filter(({ core }) => core);
  }

  /** The one with the highest term, if two believe that they lead. */
  get leader() {
    return this.managers.filter(({ leading }) => leading).sort((a, b) => b.core.term - a.core.term)[0];
  }

  run(promise, limitMs = 60_000) {
    return this.clock.run(promise, limitMs);
  }

  async put(...names) {
    await this.clock.until(() => this.leader, 60_000);
    for (const name of names) await this.run(this.leader.put(name));
  }

  /** Waits until all that run have applied the leader's whole log, and reach each other. */
  converge() {
    const level = ({ core, raft }) =>
      core.log.applied === this.leader.core.log.lastIndex &&
      this.running.every(({ name }) => raft.members().some((member) => member.nodeId === name && member.reachable));
    return this.clock.until(() => this.leader && this.running.every(level), 60_000);
  }
}
