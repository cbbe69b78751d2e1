// Has a node do something to one of its own volumes.
import { type Binding, bind } from '../../api/calls.js';
import { failedPrecondition, messageOf } from '../../api/errors.js';
import {
  type ReportMissingVolumeRequest,
  VolumeOrder_Verb as Verb,
  VolumeOrder,
  VolumeOrdersDefinition,
  type VolumeReport,
} from '../../api/starling.js';
import { nodeIdOf } from '../../controlapi/handlers.js';
import {
  copyOn,
  counts,
  localVolume,
  localVolumes,
  saveLocalVolume,
  volumeIn,
  withCopy,
} from '../../model/local-volumes.js';
import { recordOf, withRecord } from '../../model/task-record.js';
import { isSticky, mountsVolume } from '../../model/volume-homes.js';
import { newId } from '../../runtime/random.js';
import { childController, unlessAborted } from '../../runtime/signals.js';
import { type Deferred, deferred } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';
import { Mailboxes } from '../transfers/mailboxes.js';
import { isEvictable } from './claims.js';

/** A size is stored again once it has changed by this part. */
const NOTABLE_CHANGE = 0.01;

export class Orders {
  readonly #mailboxes: Mailboxes<VolumeOrder>;
  readonly #open = new Map<string, { readonly nodeId: string; readonly answer: Deferred<VolumeReport> }>();
  readonly #measuring = new Map<string, Promise<number | undefined>>();

  /** A copy is measured once it is written, which also finds the volumes that are not local after all. */
  constructor(private readonly term: Term) {
    const { head, store } = term;
    this.#mailboxes = new Mailboxes(term);
    let unmeasured: Map<string, string[]> | undefined;
    store.onCommit(({ changes }) => {
      for (const change of changes) {
        const volume = volumeIn(change, 'after');
        if (volume) unmeasured = undefined;
        for (const copy of volume?.copies ?? []) {
          const before = copyOn(volumeIn(change, 'before'), copy.nodeId);
          const isNew = !before?.written || before.state !== copy.state || before.users.length !== copy.users.length;
          // An external volume has no size, so each new task has it looked at again.
          const restarted = copy.bytes === undefined && copy.users[0]?.taskId !== before?.users[0]?.taskId;
          if (volume && copy.written && (isNew || restarted)) void this.measure(copy.nodeId, volume.name);
        }
      }
    }, head.signal);
    this.#mailboxes.opened.add((nodeId) => {
      if (!unmeasured) {
        unmeasured = new Map();
        for (const { name, copies, external } of localVolumes(head)) {
          for (const copy of copies.filter((each) => !external && counts(each) && each.bytes === undefined)) {
            if (!unmeasured.get(copy.nodeId)?.push(name)) unmeasured.set(copy.nodeId, [name]);
          }
        }
      }
      for (const name of unmeasured.get(nodeId) ?? []) void this.measure(nodeId, name);
    }, head.signal);
  }

  async give(nodeId: string, order: Partial<VolumeOrder>, signal: AbortSignal): Promise<VolumeReport> {
    const mailbox = await this.#mailboxes.of(nodeId, signal);
    const [id, answer] = [newId(this.term.runtime.random), deferred<VolumeReport>()];
    const life = childController(signal, mailbox.signal);
    this.#open.set(id, { nodeId, answer });
    try {
      life.signal.throwIfAborted();
      mailbox.send(VolumeOrder.fromPartial({ ...order, id }));
      const report = await unlessAborted(answer.promise, life.signal);
      if (report.error) throw failedPrecondition(`${this.#mailboxes.hostOf(nodeId)}: ${report.error.slice(0, 1000)}`);
      return report;
    } finally {
      this.#open.delete(id);
      life.abort();
    }
  }

  /** Records the copy as missing, if it counts and its node no longer has it. */
  async check(nodeId: string, name: string, signal: AbortSignal): Promise<void> {
    const { head, runtime } = this.term;
    const expected = (): boolean => {
      const volume = localVolume(head, name);
      const copy = copyOn(volume, nodeId);
      return copy !== undefined && counts(copy) && copy.written && !copy.missing && !volume?.external;
    };
    // The node looks after the record was read, so a volume that its first task is only now making is not missing.
    if (!expected() || (await this.give(nodeId, { verb: Verb.INSPECT, name }, signal)).exists) return;
    await head.transact((tx) => {
      const volume = localVolume(tx, name);
      const copy = copyOn(volume, nodeId);
      if (!volume || !copy || !expected()) return;
      saveLocalVolume(tx, runtime.random, withCopy(volume, { ...copy, missing: true, bytes: undefined }));
    });
  }

  /** A sticky task is taken back, and its replacement waits with the scheduler, which knows when that may end. */
  async #mustWait(nodeId: string, { taskId, name }: ReportMissingVolumeRequest, signal: AbortSignal): Promise<boolean> {
    const { head } = this.term;
    const asking = head.get('task', taskId);
    if (asking?.nodeId !== nodeId || !mountsVolume(asking, [name])) return true;
    await this.check(nodeId, name, signal);
    return head.transact((tx) => {
      const [task, service] = [tx.get('task', taskId), tx.get('service', asking.serviceId)];
      if (!task || !service || recordOf(task).evicted) return true;
      if (!copyOn(localVolume(tx, name), nodeId)?.missing || !isSticky(tx, service)) return false;
      if (isEvictable(task)) tx.update('task', withRecord(task, { evicted: true }));
      return true;
    });
  }

  /** Stores what it finds, and never rejects. A node that is not connected is not waited for. */
  measure(nodeId: string, name: string): Promise<number | undefined> {
    if (!this.#mailboxes.has(nodeId)) return Promise.resolve(undefined);
    const key = `${nodeId}/${name}`;
    const measuring =
      this.#measuring.get(key) ??
      this.#measure(nodeId, name)
        .catch((error: unknown) => void this.term.runtime.log.debug(`cannot measure ${name}: ${messageOf(error)}`))
        .finally(() => this.#measuring.delete(key));
    this.#measuring.set(key, measuring);
    return measuring;
  }

  async #measure(nodeId: string, name: string): Promise<number | undefined> {
    const { head, runtime } = this.term;
    const { exists, external, bytes } = await this.give(nodeId, { verb: Verb.MEASURE, name }, head.signal);
    if (!exists) await this.check(nodeId, name, head.signal);
    await head.transact((tx) => {
      const volume = localVolume(tx, name);
      const copy = copyOn(volume, nodeId);
      if (!volume || !copy || !exists) return;
      const resized =
        bytes !== undefined && (copy.bytes === undefined || Math.abs(bytes - copy.bytes) > copy.bytes * NOTABLE_CHANGE);
      // Only the copy in use says what the volume is: the name may stand for something else on another node.
      const isExternal = counts(copy) ? external : volume.external;
      if (!resized && isExternal === volume.external) return;
      saveLocalVolume(tx, runtime.random, { ...withCopy(volume, { ...copy, bytes }), external: isExternal });
    });
    return bytes;
  }

  binding(): Binding {
    return bind(VolumeOrdersDefinition, {
      listenVolumeOrders: (_, call) => this.#mailboxes.listen(call),
      reportVolumeOrder: async (report, call) => {
        const order = this.#open.get(report.orderId);
        if (order?.nodeId === nodeIdOf(call)) order.answer.resolve(report);
        return {};
      },
      reportMissingVolume: async (request, call) => ({
        wait: await this.#mustWait(nodeIdOf(call), request, call.signal),
      }),
    });
  }
}
