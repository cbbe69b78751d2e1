// One simulated host. It runs the production LocalNode, and restarts it as an init system would.
import { memoryStorage } from '../../src/agent/tasks/storage.js';
import { ControlDefinition } from '../../src/api/swarmkit.js';
import { Manager } from '../../src/manager/manager.js';
import { LocalNode } from '../../src/node/node.js';
import { StateDirectory } from '../../src/node/state-directory.js';
import { SimulatedDisk } from '../support/disk.js';
import { processClock } from '../support/quorum.js';
import { SimulatedEngine } from './executor.js';
import { linksOf } from './links.js';
import { vouchForPeers } from './witness.js';

const RESTART_MS = 1000;

/** By a process's clock. The checks must see each manager before it replays its log. */
const observers = new WeakMap();
const { open } = Manager;
Manager.open = async (options) => {
  const manager = await open.call(Manager, options);
  observers.get(options.runtime.clock)?.(manager);
  return manager;
};

export class Machine {
  /** Undefined while swarmd is not running. */
  node;
  paused = false;
  clockSkew = 0;
  #clock;
  #savedTasks = new Map();

  constructor(world, name) {
    Object.assign(this, { world, name, address: `${name}:2377` });
    this.disk = new SimulatedDisk(world);
    this.disk.syncMs = () => (world.chance(world.stormy ? 0.02 : 0) ? 300 : 4) * world.random.fraction();
    this.engine = new SimulatedEngine(world, name);
  }

  get manager() {
    return this.node?.member?.manager;
  }

  get nodeId() {
    return this.node?.state().nodeId;
  }

  get control() {
    return this.paused ? undefined : this.node?.channel()?.client(ControlDefinition);
  }

  /** Starts swarmd. Resolves once it has resumed, or found that it is in no cluster. */
  async boot(managerAddresses = []) {
    const { world } = this;
    if (this.node) return;
    world.network.powerOn(this.name);
    const clock = { ...processClock(world.clock), now: () => world.clock.now() + this.clockSkew };
    const alive = () => this.#clock === clock;
    this.#clock = clock;
    observers.set(clock, (manager) => world.invariants.observe(this, manager, alive));
    const disk = this.disk.mount();
    const node = new LocalNode({
      ...linksOf(world, this.name, alive),
      runtime: { clock, random: world.random, log: world.loggerFor(this, alive) },
      directory: new StateDirectory(disk, '/state'),
      raft: { probePort: world.network.portProbe(this.name) },
      guessOwnHost: async () => this.name,
      openWorkload: async () => ({
        agent: {
          executor: this.engine.executor(clock),
          storage: memoryStorage(this.#savedTasks),
          sessionWork: [
            vouchForPeers(world, this, clock),
            ...world.disks.sessionWork(
              this.name,
              clock,
              (id) => world.invariants.state.get('node', id).description.hostname,
            ),
          ],
        },
        stop: async () => {},
        leave: async () => this.#savedTasks.clear(),
      }),
    });
    this.node = node;
    const exit = (error) => {
      if (!alive()) return;
      if (!/ENOSPC|no space|full/i.test(error.message)) world.fail(`swarmd on ${this.name} exited: ${error.stack}`);
      this.kill();
      world.clock.after(RESTART_MS, () => this.boot());
    };
    node.failure.catch(exit);
    await disk.makeFolder('/state');
    await node.resume({ addresses: {}, defaultListenAddress: this.address, managerAddresses }).catch(exit);
  }

  kill() {
    this.disk.kill();
    this.#die();
    this.world.network.kill(this.name);
  }

  powerOff() {
    this.disk.crash();
    this.#die();
    this.engine.powerOff();
    // The agent does not sync its record of tasks.
    this.#savedTasks = new Map([...this.#savedTasks].filter(() => this.world.chance(0.8)));
    this.world.network.powerOff(this.name);
  }

  pause() {
    if (!this.node) return;
    this.paused = true;
    this.#clock.pause();
    this.world.network.pause(this.name);
  }

  resume() {
    this.paused = false;
    this.#clock?.resume();
    this.world.network.resume(this.name);
  }

  #die() {
    this.#clock?.kill();
    this.#clock = undefined;
    this.node = undefined;
    this.paused = false;
    this.#savedTasks = new Map(this.#savedTasks);
  }
}
