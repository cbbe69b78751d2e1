// Stands in for the nodes' local volumes and their copying. A copy is one number: the last write that it holds.
import { Code, hasCode, unavailable } from '../../src/api/errors.js';
import {
  Permit_Step,
  TransferReport,
  TransferReport_State,
  TransfersDefinition,
  VolumeOrder_Verb as Verb,
  VolumeOrdersDefinition,
  VolumePass,
  VolumePass_Kind,
  VolumeReport,
} from '../../src/api/starling.js';
import { policyOf } from '../../src/model/labels.js';
import { sleep } from '../../src/runtime/waiting.js';

/** Worked out apart from the product, so that a fault in its reading of mounts shows. */
const namesOf = ({ spec, slot }) =>
  spec.container.mounts.filter(({ type }) => type === 1).map(({ source }) => source.replace('{{.Task.Slot}}', slot));

export class VolumeDisks {
  #copies = new Map();
  #lastWrites = new Map();
  /** How long each pass of a copy takes. */
  passMs = () => 0;
  /** The error that a pass of each kind ends with. The error `once` does not recur. */
  faults = {};
  /** Nodes on which a volume was deleted by hand. */
  tampered = new Set();

  on(node) {
    if (!this.#copies.has(node)) this.#copies.set(node, new Map());
    return this.#copies.get(node);
  }

  lacking = (node, task) => namesOf(task).filter((name) => !this.on(node).has(name));

  /** As the Engine does when it makes a container. */
  create(node, task) {
    for (const name of namesOf(task)) if (!this.on(node).has(name)) this.on(node).set(name, 0);
  }

  write(node, task) {
    for (const name of namesOf(task)) {
      this.#lastWrites.set(name, (this.#lastWrites.get(name) ?? 0) + 1);
      this.on(node).set(name, this.#lastWrites.get(name));
    }
  }

  /** The invariant: a sticky task never starts on a copy that is not the newest. */
  whyStale(node, task) {
    if (policyOf(task.serviceAnnotations).volumes !== 'sticky') return undefined;
    const name = namesOf(task).find((each) => (this.on(node).get(each) ?? 0) !== (this.#lastWrites.get(each) ?? 0));
    const holds = `which holds write ${this.on(node).get(name)} of ${this.#lastWrites.get(name)}`;
    return name && `the sticky task ${task.id} started on the copy of ${name} on ${node}, ${holds}`;
  }

  /** What an agent does for the length of a session. `diskOf` gives the name here of a node with that ID. */
  sessionWork(node, clock, diskOf = (id) => id) {
    const disk = this.on(node);
    const obey = async ({ channel, signal }) => {
      const client = channel.client(VolumeOrdersDefinition);
      for await (const { id, verb, name } of client.listenVolumeOrders({}, { signal })) {
        if (verb === Verb.PREPARE && !disk.has(name)) disk.set(name, 0);
        if (verb === Verb.REMOVE) disk.delete(name);
        const empty = disk.get(name) === 'nothing';
        const found = { exists: disk.has(name), external: name.startsWith('nfs'), bytes: 1024, empty };
        await client.reportVolumeOrder(VolumeReport.fromPartial({ orderId: id, ...found }), {
          signal,
          timeoutMs: 5000,
        });
      }
      throw unavailable('the stream has ended');
    };
    const transfer = async ({ channel, signal }) => {
      const client = channel.client(TransfersDefinition);
      for await (const { id, step, peerId, subject } of client.listenPermits({}, { signal })) {
        const report = (state, text) =>
          client
            .reportTransfer(TransferReport.fromPartial({ permitId: id, state, text }), { signal, timeoutMs: 5000 })
            .catch((error) => hasCode(error, Code.NotFound) || Promise.reject(error));
        if (step === Permit_Step.SEND) await report(TransferReport_State.DONE, '0');
        if (step !== Permit_Step.RECEIVE) continue;
        await report(TransferReport_State.LISTENING);
        const { name, kind } = VolumePass.decode(subject);
        const sent = this.on(diskOf(peerId)).get(name);
        disk.set(name, 'a torn mix');
        await sleep(clock, this.passMs(), signal);
        signal.throwIfAborted();
        const pass = VolumePass_Kind[kind].toLowerCase();
        const fault = this.faults[pass];
        if (fault === 'once') delete this.faults[pass];
        if (!fault) disk.set(name, sent);
        await report(fault ? TransferReport_State.FAILED : TransferReport_State.DONE, fault);
      }
      throw unavailable('the stream has ended');
    };
    return [obey, transfer];
  }
}
