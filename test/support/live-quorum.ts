// The managers of quorum.ts in real time, on Raft or on a real etcd. The network between them can still be cut.
import { onTestFinished } from 'vitest';
import { openEtcd } from '../../src/etcd/open.js';
import { newId } from '../../src/runtime/random.js';
import { systemRuntime } from '../../src/runtime/runtime.js';
import { Quorum } from './quorum.js';
import { recordingLogger } from './runtime.js';
import { eventually } from './wait.js';

export class LiveQuorum extends Quorum {
  /** Raft, unless it is given an Etcd. It ends with the test. */
  constructor(etcd, settings = {}) {
    super(0, systemRuntime(recordingLogger()));
    Object.assign(this.settings, settings);
    this.network.delayMs = () => 0;
    onTestFinished(() => {
      for (const manager of this.managers) manager.kill();
    });
    if (!etcd) return;
    this.options = { clusterId: newId(this.runtime.random), electionTick: 3 };
    this.prefix = `/starling/${this.options.clusterId}/`;
    const endpoints = etcd.connections.map((connection, i) => {
      this.network.listen(`etcd:${i}`, (method, input, { signal }) => connection.call(method, input, { signal }));
      return `etcd:${i}`;
    });
    this.openReplication = (options) => openEtcd(options, { endpoints, dial: options.dial, prefix: '/starling' });
  }

  async form(size, from = undefined) {
    const founder = this.add();
    await (await founder.open()).found(from);
    while (this.managers.length < size) await this.add().join(founder);
    await this.level();
    return this.managers;
  }

  get running() {
    return this.managers.filter(({ raft }) => raft);
  }

  get leader() {
    return this.managers.find(({ leading }) => leading);
  }

  isolate({ host }) {
    this.network.partition(
      [host],
      ['etcd', ...this.managers.map((other) => other.host).filter((other) => other !== host)],
    );
  }

  /** Waits until all that run see each other and the same leader, and have applied as much as it has. */
  level() {
    const sees = ({ raft }, other) =>
      raft
        .members()
        .some(({ nodeId, reachable, leader }) => nodeId === other.name && reachable && leader === other.leading);
    const agrees = (manager) =>
      manager.store.index === this.leader.store.index && this.running.every((other) => sees(manager, other));
    return eventually(() => this.running.every(agrees) && this.leader);
  }
}
