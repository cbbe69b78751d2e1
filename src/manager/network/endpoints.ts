// The Endpoints service: tells each of our agents about the networks that it needs.
import { type Binding, bind, type Call } from '../../api/calls.js';
import { equal } from '../../api/equal.js';
import { invalidArgument, notFound, permissionDenied, unavailable } from '../../api/errors.js';
import { EndpointsDefinition, type EndpointsMessage, type EndpointsReceipt } from '../../api/starling.js';
import { witnessesOf } from '../../dispatcher/witnesses.js';
import { isIngress } from '../../model/networks.js';
import { isLost } from '../../model/tasks.js';
import { childController, Listeners } from '../../runtime/signals.js';
import { supervise } from '../../runtime/supervise.js';
import { sleep } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';
import { callingNode, ownAttachment } from '../allocator/attachments.js';
import { Catalog, type CatalogListener, type Sheet, type Table } from './catalog.js';
import { Follower } from './follower.js';
import { Gathering } from './gathering.js';
import { probeKeysOf } from './probe-keys.js';
import type { Records } from './records.js';

/** How long a stopping task waits for a node that neither answers nor is known to be down. */
export const WITHDRAW_WAIT_MS = 2000;
const MAX_NAMES = 64;
const MAX_NAME_LENGTH = 253;

class Endpoints implements CatalogListener {
  readonly #catalog: Catalog;
  readonly #loaded: Promise<void>;
  readonly #followers = new Map<string, { readonly follower: Follower; readonly life: AbortController }>();
  /** Tells of a node whose kernel has caught up. */
  readonly #progress = new Listeners<[nodeId: string]>();
  readonly #gathering: Gathering;

  constructor(private readonly term: Term) {
    const { store, head, runtime } = term;
    this.#gathering = new Gathering(runtime.clock, head.signal);
    this.#catalog = new Catalog(store.committed, this);
    store.onCommit(({ changes }) => {
      for (const change of changes) {
        this.#catalog.note(change);
        if (change.kind !== 'cluster' || equal(probeKeysOf(change.before), probeKeysOf(change.after))) continue;
        for (const { follower } of this.#followers.values()) follower.noteKeys();
      }
    }, head.signal);
    this.#loaded = supervise(runtime, 'endpoint catalog', head.signal, () => this.#catalog.load(runtime.clock));
  }

  recordChanged(sheet: Sheet, table: Table, id: string, before: Records[Table] | undefined): void {
    // Nobody follows while a new leader loads its catalog, which would start a timer for every service.
    if (this.#followers.size === 0) return;
    const { network, members, services, tasks } = sheet;
    if (table === 'members') this.#followers.get(id)?.follower.note(network.id, id);
    if (table === 'members' && isIngress(network) && services.size + tasks.size === 0) return;
    const canWait = this.#gathering.canWait(sheet, table, id, before);
    // A task cannot start until its own node has the record.
    const home = tasks.get(id)?.nodeId;
    for (const nodeId of members.keys()) {
      const follower = this.#followers.get(nodeId)?.follower;
      const waits = canWait && nodeId !== home;
      follower?.note(network.id, id, waits);
      if (follower && waits) this.#gathering.wakeLater(follower.wakeup);
    }
  }

  networkChanged(id: string): void {
    for (const { follower } of this.#followers.values()) follower.note(id);
  }

  async *follow(receipts: AsyncIterable<EndpointsReceipt>, call: Call): AsyncGenerator<EndpointsMessage> {
    const nodeId = callingNode(call);
    const { head, store } = this.term;
    await this.#loaded;
    // An agent removes whatever the first message lacks, so it must not be older than the node's registration.
    await head.transact(() => {});
    const life = childController(call.signal, head.signal);
    const follower = new Follower(nodeId, store.committed, this.#catalog);
    this.#followers.get(nodeId)?.life.abort();
    this.#followers.set(nodeId, { follower, life });
    const end = (): void => life.abort();
    this.#readReceipts(follower, receipts).then(end, end);
    try {
      while (!life.signal.aborted) {
        const messages = follower.take();
        if (messages.length === 0) this.#progress.emit(nodeId);
        yield* messages;
        await follower.wakeup.wait(life.signal);
      }
      throw unavailable('the stream of endpoints has ended: open it again');
    } finally {
      end();
      if (this.#followers.get(nodeId)?.follower === follower) {
        this.#followers.delete(nodeId);
        witnessesOf(this.term).left(nodeId);
      }
    }
  }

  async withdraw(taskId: string, call: Call): Promise<void> {
    const { head, store, runtime } = this.term;
    await this.#loaded;
    const task = store.committed.get('task', taskId);
    if (!task) throw notFound('task not found');
    if (task.nodeId !== callingNode(call)) throw permissionDenied(`task ${taskId} belongs to another node`);
    const catalog = this.#catalog;
    catalog.withdraw(taskId);
    const { version } = catalog;
    const isDone = (nodeId: string): boolean =>
      this.#followers.get(nodeId)?.follower.hasApplied(version) || isLost(store.committed.get('node', nodeId));
    const members = catalog.networksOf(taskId).flatMap((id) => [...(catalog.sheets.get(id)?.members.keys() ?? [])]);
    const behind = new Set(members.filter((nodeId) => !isDone(nodeId)));
    if (behind.size === 0) return;
    const wait = childController(call.signal, head.signal);
    this.#progress.add((nodeId) => {
      if (behind.has(nodeId) && isDone(nodeId)) behind.delete(nodeId);
      if (behind.size === 0) wait.abort();
    }, wait.signal);
    await this.#gathering.suspendedDuring(() => sleep(runtime.clock, WITHDRAW_WAIT_MS, wait.signal));
    wait.abort();
    if (behind.size > 0 && head.signal.aborted) throw unavailable('the leader changed: ask again');
  }

  async #readReceipts(follower: Follower, receipts: AsyncIterable<EndpointsReceipt>): Promise<void> {
    for await (const { sequence, probes } of receipts) {
      if (this.#followers.get(follower.nodeId)?.follower !== follower) return;
      this.#catalog.setIgnoresProbes(follower.nodeId, !probes);
      witnessesOf(this.term).report(follower.nodeId, probes?.unattendedIds ?? []);
      follower.confirm(sequence);
      this.#progress.emit(follower.nodeId);
    }
  }
}

export function endpointsService(term: Term): Binding {
  const endpoints = new Endpoints(term);
  return bind(EndpointsDefinition, {
    follow: (receipts, call) => endpoints.follow(receipts, call),

    async withdraw({ taskId }, call) {
      await endpoints.withdraw(taskId, call);
      return {};
    },

    async nameAttachment({ attachmentId, containerId, names }, call) {
      if (names.length > MAX_NAMES || [containerId, ...names].some(({ length }) => length > MAX_NAME_LENGTH)) {
        throw invalidArgument(`a container has at most ${MAX_NAMES} names, of up to ${MAX_NAME_LENGTH} characters`);
      }
      await term.head.transact((tx) => {
        const task = ownAttachment(tx, attachmentId, callingNode(call));
        tx.update('task', {
          ...task,
          spec: task.spec && { ...task.spec, attachment: { containerId } },
          networks: task.networks.map((attachment) => ({ ...attachment, aliases: names })),
        });
      });
      return {};
    },
  });
}
