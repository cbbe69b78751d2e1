// This node's stream of endpoints from the leader, and the waits that depend on it.
import { Code, hasCode, messageOf, unavailable } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import { EndpointsDefinition, type EndpointsMessage, type EndpointsReceipt } from '../../api/starling.js';
import type { Network } from '../../api/swarmkit.js';
import { Queue } from '../../runtime/queue.js';
import type { Runtime } from '../../runtime/runtime.js';
import { childController, Listeners } from '../../runtime/signals.js';
import { sleep } from '../../runtime/waiting.js';
import type { Session } from '../session/session.js';
import type { Changes, Directory } from './directory.js';

/** Covers the leader's own wait, and an election before it. */
const WITHDRAW_LIMIT_MS = 5000;
const RECONNECT_WAIT_MS = 3000;
const WITHDRAW_RETRY_MS = 100;
const STOCK_LEADER = 'the leader is a stock Docker manager, which tells our nodes nothing of overlay networks';

export interface Place {
  readonly network: Network;
  readonly addresses: readonly string[];
}

export class Feed {
  /** Set while the stream is open and has had its first whole message. */
  session: Session | undefined;
  #stockLeader = false;
  #unattendedIds: string[] = [];
  /** Sends the open stream's last receipt again. */
  #repeatReceipt: (() => void) | undefined;
  readonly #changed = new Listeners();

  /** `apply` resolves once the changes are in the kernel. `first` marks those that open a stream. */
  constructor(
    private readonly runtime: Runtime,
    private readonly signal: AbortSignal,
    private readonly nodeId: string,
    private readonly directory: Directory,
    private readonly apply: (changes: Changes, first: boolean) => Promise<void>,
  ) {}

  async follow(session: Session): Promise<void> {
    const life = childController(session.signal, this.signal);
    const receipts = new Queue<EndpointsReceipt>();
    let confirmed = 0;
    const confirm = (sequence = confirmed): void => {
      confirmed = sequence;
      if (!life.signal.aborted) receipts.push({ sequence, probes: { unattendedIds: this.#unattendedIds } });
    };
    this.#repeatReceipt = confirm;
    // A manager that proxies the stream may open its own only once there is something to pass on.
    confirm();
    let parts: EndpointsMessage[] = [];
    let applied: Promise<unknown> = Promise.resolve();
    try {
      for await (const message of session.channel.client(EndpointsDefinition).follow(receipts, life)) {
        if (life.signal.aborted) return;
        parts.push(message);
        if (message.continued) continue;
        const [changes, first] = [this.directory.apply(parts), this.session !== session];
        parts = [];
        this.session = session;
        this.#stockLeader = false;
        const { sequence } = message;
        applied = Promise.all([applied, this.apply(changes, first)]).then(() => confirm(sequence));
        this.#changed.emit();
      }
      throw unavailable('the manager ended the stream of endpoints');
    } catch (error) {
      if (this.signal.aborted) return;
      if (hasCode(error, Code.Unimplemented)) this.#stockLeader = true;
      throw error;
    } finally {
      if (this.session === session) this.session = undefined;
      life.abort();
      receipts.abort();
      this.#changed.emit();
    }
  }

  /** Tells the leader which nodes still carry traffic, though it may not hear from them. */
  report(unattendedIds: string[]): void {
    if (unattendedIds.join() === this.#unattendedIds.join()) return;
    this.#unattendedIds = unattendedIds;
    this.#repeatReceipt?.();
  }

  async whenFollowing(limitMs: number): Promise<Session> {
    await this.#until(() => this.session !== undefined || this.#stockLeader, limitMs);
    if (this.session) return this.session;
    throw new Error(this.#stockLeader ? STOCK_LEADER : 'this node is not in touch with a manager');
  }

  /** Waits until a task of this node is known on a network. With a signal, time without a manager does not count. */
  async placeOf(taskId: string, networkId: string, limitMs: number, signal?: AbortSignal): Promise<Place> {
    const found = (): Place | undefined => {
      const view = this.directory.overlays.get(networkId);
      const task = view?.tasks.get(taskId);
      return view && task?.nodeId === this.nodeId ? { network: view.network, addresses: task.addresses } : undefined;
    };
    do {
      await this.#until(() => found() !== undefined, limitMs, signal);
      signal?.throwIfAborted();
      this.signal.throwIfAborted();
      const place = found();
      if (place) return place;
    } while (signal && !this.session && !this.#stockLeader);
    if (!this.session) throw new Error(this.#stockLeader ? STOCK_LEADER : 'this node is not in touch with a manager');
    const network = this.directory.networks.get(networkId);
    if (network && this.directory.overlays.has(networkId)) {
      throw new Error(`the managers know of no such task on network ${nameOf(network)}`);
    }
    throw new Error('this node has no address on the network: its subnet is full');
  }

  /** Resolves once no node sends the task new connections, or the wait has been long enough. */
  async withdraw(taskId: string): Promise<void> {
    const { clock, log } = this.runtime;
    const deadline = clock.monotonic() + WITHDRAW_LIMIT_MS;
    for (let left = WITHDRAW_LIMIT_MS; left > 0 && !this.signal.aborted; left = deadline - clock.monotonic()) {
      try {
        const { channel } = await this.whenFollowing(Math.min(left, RECONNECT_WAIT_MS));
        const timeoutMs = Math.max(1, deadline - clock.monotonic());
        await channel.client(EndpointsDefinition).withdraw({ taskId }, { timeoutMs, signal: this.signal });
        return;
      } catch (error) {
        log.debug({ task: taskId }, `cannot take the task out of rotation: ${messageOf(error)}`);
        if (!hasCode(error, Code.Unavailable, Code.Canceled)) return;
        await sleep(clock, WITHDRAW_RETRY_MS, this.signal);
      }
    }
  }

  async #until(done: () => boolean, limitMs: number, signal?: AbortSignal): Promise<void> {
    if (done()) return;
    const wait = childController(signal, this.signal);
    this.#changed.add(() => done() && wait.abort(), wait.signal);
    await sleep(this.runtime.clock, limitMs, wait.signal);
    wait.abort();
  }
}
