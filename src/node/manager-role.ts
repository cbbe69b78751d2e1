// Runs a manager for as long as the node's certificate says so, through promotion, demotion and a rebuilt log.

import { audited } from '../access/audit.js';
import { AuditLog } from '../access/audit-log.js';
import { signIn } from '../access/sign-in.js';
import { asBearer, type TokenDoor, whileTokenHolds } from '../access/token-channel.js';
import { isClientId } from '../api/calls.js';
import { Code, failedPrecondition, hasCode, messageOf, unavailable } from '../api/errors.js';
import { own } from '../api/objects.js';
import { NodeRole } from '../api/swarmkit.js';
import { withChannel } from '../ca/joining.js';
import type { KeyStore } from '../ca/key-store.js';
import { Manager } from '../manager/manager.js';
import { QuorumAlarm } from '../manager/notify/quorum-alarm.js';
import { isWildcard, joinHostPort, splitHostPort } from '../model/address.js';
import { clusterOf } from '../model/view.js';
import type { Ending, StoreImage } from '../raft/types.js';
import type { Listener } from '../rpc/listeners.js';
import type { Invoke } from '../rpc/local.js';
import { childController, onAbort, unlessAborted } from '../runtime/signals.js';
import { Backoff, sleep, Wakeup, within } from '../runtime/waiting.js';
import type { Host } from './host.js';
import type { NodeRecord } from './state-directory.js';

const HAND_OVER_MS = 3000;
const STORE_EVENTS_MS = 500;
const JOIN_TIMEOUT_MS = 15_000;
/** After a removal, the time for the new role to reach this node before it would ask to be let in again. */
const AFTER_REMOVAL_MS = 5000;
const KEPT_LOG =
  "this manager was demoted without its own log's knowledge, and kept that log with its keys: remove the folder unless the cluster lacks writes";

export interface ManagerStart {
  readonly forceNewCluster?: boolean;
  readonly restore?: StoreImage;
  /** Someone is waiting for the outcome, so a cluster that is out of reach is an error and not a reason to wait. */
  readonly mustJoin?: boolean;
}

export interface ManagerRoleOptions {
  readonly host: Host;
  readonly keys: KeyStore;
  record(): NodeRecord;
  /** False once the cluster has said that this node is to be a worker. */
  wanted(): boolean;
  onChange(): void;
  onFatal(error: Error): void;
}

interface Running {
  readonly manager: Manager;
  readonly invoke: Invoke;
  readonly audit: AuditLog;
  readonly listener: Listener;
  readonly address: string;
}

/** A removed node keeps its connection, on which it is told so. */
function closeRevokedOn(listener: Listener, { store, signal }: Manager): void {
  const review = (): void => {
    const listed = clusterOf(store.committed)?.blacklistedCertificates;
    listener.closeRevoked?.((id) => isClientId(id) && own(listed, id) !== undefined);
  };
  store.onCommit(({ changes }) => changes.some(({ kind }) => kind === 'cluster') && review(), signal);
  store.onRestore(review, signal);
}

export class ManagerRole {
  /** Why the manager is not running although it should be. */
  problem: string | undefined;
  readonly #life = childController();
  readonly #roleChanged = new Wakeup();
  #running: Running | undefined;
  #started = false;
  /** The log's key went with a demotion, so the log must go too, even if a promotion has followed since. */
  #demoted = false;
  /** Its own quorum has agreed to that, so its log holds nothing that the others lack. */
  #demotionIsLogged = false;
  /** The host's new address, once it has lost the one that it had. */
  #movedTo: string | undefined;
  #supervising: Promise<void> | undefined;

  constructor(private readonly options: ManagerRoleOptions) {
    options.keys.onChange(() => {
      this.#running?.listener.useCertificates(options.keys.tls);
      this.#demoted ||= !this.#isManager;
      if (!this.#isManager) void this.#running?.manager.stop();
      this.#roleChanged.wake();
    }, this.#life.signal);
  }

  /** Present once it is a member of the quorum. */
  get manager(): Manager | undefined {
    return this.#started ? this.#running?.manager : undefined;
  }

  get invoke(): Invoke | undefined {
    return this.#started ? this.#running?.invoke : undefined;
  }

  /** `host:port` at which the other nodes know this manager. */
  get address(): string | undefined {
    const { nodeId } = this.options.keys.identity;
    return (
      this.manager?.replication.members().find((member) => member.nodeId === nodeId)?.address ?? this.#running?.address
    );
  }

  /** Rejects for what the operator must mend, such as a busy port. Later trouble is retried. */
  async start(start: ManagerStart): Promise<void> {
    if (this.#isManager) {
      try {
        await this.#launch(start);
      } catch (error) {
        await this.#close();
        const awaited = start.mustJoin || start.forceNewCluster || start.restore;
        const demoted = !this.#isManager;
        if (awaited || !(demoted || hasCode(error, Code.Unavailable, Code.DeadlineExceeded))) throw error;
      }
    }
    this.#supervising = this.#supervise().catch(this.options.onFatal);
  }

  /** The manager starts again: its connections went with the old address, and a start announces the new one. */
  moveTo(host: string): void {
    this.#movedTo = host;
    void this.#running?.manager.stop();
  }

  /** Any other demotion may come from a manager that was forced, and that lacks this one's newer writes. */
  prepareDemotion(): Promise<void> {
    const { directory } = this.options.host;
    return this.#demotionIsLogged ? directory.dropLogKeys() : directory.keepLogKeys();
  }

  /** A leader hands over first, so that the others need not wait for an election. */
  async stop(): Promise<void> {
    const { clock, log } = this.options.host.runtime;
    const { manager } = this;
    if (manager) await within(clock, STORE_EVENTS_MS, manager.storeEvents(), () => new Error('late')).catch(() => {});
    if (manager?.leads && manager.replication.members().filter(({ reachable }) => reachable).length > 1) {
      const late = (): Error => new Error('no other manager took over in time');
      await within(clock, HAND_OVER_MS, manager.replication.transferLeadership(), late).catch((error) =>
        log.warn({ cause: messageOf(error) }, 'stopping without handing leadership over'),
      );
    }
    this.#life.abort();
    await this.#supervising;
    await this.#close();
  }

  get #isManager(): boolean {
    return this.options.keys.identity.role === 'swarm-manager';
  }

  async #supervise(): Promise<void> {
    const { runtime, directory } = this.options.host;
    const { signal } = this.#life;
    const backoff = new Backoff(runtime.random, 500, 10_000);
    while (!signal.aborted) {
      if (this.#running) {
        const ending = await unlessAborted(this.#running.manager.replication.ended, signal).catch(() => undefined);
        await this.#close();
        if (ending) await this.#afterEnding(ending);
      } else if (this.#demoted || !this.#isManager) {
        this.#demoted = false;
        this.#setProblem(undefined);
        const folder = await directory
          .removeLog()
          .catch((err) => runtime.log.warn({ err }, "cannot remove this former manager's log"));
        if (folder) runtime.log.warn({ folder }, KEPT_LOG);
        if (!this.#isManager) await this.#roleChanged.wait(signal);
      } else if (!this.options.wanted()) {
        await this.#pause(1000);
      } else {
        try {
          await this.#launch({});
          backoff.reset();
        } catch (error) {
          await this.#close();
          if (signal.aborted || !this.#isManager) continue;
          runtime.log.error({ cause: messageOf(error) }, 'cannot start the manager, and will try again');
          this.#setProblem(messageOf(error));
          await this.#pause(backoff.next());
        }
      }
    }
  }

  async #afterEnding({ reason, message }: Ending): Promise<void> {
    const { log } = this.options.host.runtime;
    if (reason === 'failed') throw new Error(message);
    if (reason === 'damaged') log.error({ cause: message }, 'this manager will be rebuilt from the others');
    if (reason !== 'removed') return;
    log.info('this node is no longer a member of the quorum');
    await this.#pause(AFTER_REMOVAL_MS);
  }

  /** Ends early on a change of certificate. */
  async #pause(ms: number): Promise<void> {
    const waiting = childController(this.#life.signal);
    this.options.keys.onChange(() => waiting.abort(), waiting.signal);
    await sleep(this.options.host.runtime.clock, ms, waiting.signal);
    waiting.abort();
  }

  async #launch({ forceNewCluster, restore }: ManagerStart): Promise<void> {
    const { host, keys } = this.options;
    const founds = forceNewCluster || restore !== undefined || keys.founding.length > 0;
    const { manager } = await this.#open(founds);
    const { replication } = manager;
    if (forceNewCluster) await replication.forceNewCluster();
    else if (replication.hasState) await replication.resume();
    else if (founds) await replication.found(restore);
    else await this.#join(manager);
    if (founds && replication.members().length === 1) await unlessAborted(manager.led, manager.signal);
    if (!this.#isManager) await manager.stop();
    this.#started = true;
    this.#watchOwnRole(manager);
    const { runtime, directory } = host;
    const { store, signal } = manager;
    new QuorumAlarm({
      ...keys.identity,
      runtime,
      store,
      signal,
      membership: replication,
      disk: directory.disk,
      path: directory.lostQuorum,
    });
    replication.onChange(this.options.onChange, manager.signal);
    this.#setProblem(undefined);
    host.runtime.log.info({ address: this.address }, 'the manager is running');
  }

  #watchOwnRole({ store, replication, signal }: Manager): void {
    const { nodeId } = this.options.keys.identity;
    const look = (): void => {
      this.#demotionIsLogged = store.committed.get('node', nodeId)?.spec?.desiredRole === NodeRole.WORKER;
    };
    // A log that was replayed only in part may end at a role of long ago.
    this.#demotionIsLogged = false;
    if (replication.members().some(({ leader }) => leader)) look();
    store.onCommit(look, signal);
  }

  async #open(founds: boolean): Promise<Running> {
    const { host, keys } = this.options;
    const { runtime, directory } = host;
    const { listenAddress, advertiseAddress = listenAddress } = this.options.record();
    let opened: Running | undefined;
    const door = (): TokenDoor => {
      if (!opened) throw unavailable('this manager is starting');
      return { runtime, store: opened.manager.store, identity: keys.identity, invoke: opened.invoke };
    };
    const listener = await host.listen(listenAddress, keys.identity.clusterId, {
      log: runtime.log,
      tls: keys.tls,
      invoke(method, input, call) {
        if (!opened) throw unavailable('this manager is starting');
        const { bearer, address } = call.caller;
        const invoke = bearer === undefined ? opened.invoke : asBearer(door(), bearer, splitHostPort(address).host);
        return invoke(method, input, call);
      },
      holdToken(secret, from) {
        signIn(door(), secret, from);
        return whileTokenHolds(door(), secret);
      },
    });
    try {
      const advertised = splitHostPort(advertiseAddress, 0);
      // A joiner's wildcard is replaced by the leader, with the address that it calls from.
      const found = isWildcard(advertised.host)
        ? (this.#movedTo ?? (founds ? await host.guessOwnHost() : undefined))
        : undefined;
      const ownHost = found ?? (advertised.host || '0.0.0.0');
      const address = joinHostPort(ownHost, advertised.port || splitHostPort(listener.address).port);
      const audit = new AuditLog(runtime, directory.disk, directory.auditLog);
      const manager = await Manager.open({
        audit,
        ...host.raft,
        plugins: host.plugins,
        engine: host.engine,
        runtime,
        keys,
        address,
        disk: directory.disk,
        folder: directory.raft,
        dial: (peer) => host.dial(peer, { latest: () => keys.tls }),
        connect: (peer) => host.forwardTo(peer, { latest: () => keys.tls }),
      });
      listener.useCertificates(keys.tls);
      closeRevokedOn(listener, manager);
      host.relayGossip?.({
        runtime,
        store: manager.store,
        host: splitHostPort(listenAddress).host,
        signal: manager.signal,
      });
      const invoke = audited(
        { log: audit, view: manager.store.committed, membership: manager.replication },
        manager.invoke,
      );
      opened = { manager, invoke, audit, listener, address };
      this.#running = opened;
      return opened;
    } catch (error) {
      await listener.close();
      throw error;
    }
  }

  async #join({ replication }: Manager): Promise<void> {
    const { host, keys, record } = this.options;
    const { clock, log, random } = host.runtime;
    const { signal } = this.#life;
    const { damage, formerPeers } = replication;
    const others = (): string[] => [
      ...new Set([
        ...record()
          .managers.filter(({ nodeId }) => nodeId !== keys.identity.nodeId)
          .map(({ addr }) => addr),
        ...formerPeers,
      ]),
    ];
    if (others().length === 0) {
      const cause = damage ?? 'this manager has no log';
      throw failedPrecondition(
        `${cause}, and it knows of no other manager: start it with --force-new-cluster to keep what can be read, or move the state directory aside and use --restore`,
      );
    }
    if (damage) log.error({ cause: damage }, 'this manager will be rebuilt from the others');
    const backoff = new Backoff(random, 100, 2000);
    const deadline = clock.monotonic() + JOIN_TIMEOUT_MS;
    for (let attempt = 0; ; attempt++) {
      const addresses = others();
      const channel = host.dial(addresses[attempt % addresses.length] as string, keys.tls);
      const withdraw = onAbort(signal, () => channel.close());
      try {
        return await withChannel(channel, () => replication.join(channel));
      } catch (error) {
        if (signal.aborted || !this.#isManager || (attempt >= addresses.length && clock.monotonic() > deadline))
          throw error;
        await sleep(clock, backoff.next(), signal);
      } finally {
        withdraw();
      }
    }
  }

  async #close(): Promise<void> {
    const running = this.#running;
    if (!running) return;
    this.#running = undefined;
    this.#started = false;
    await running.manager.stop();
    await running.listener.close();
    await running.audit.close();
    this.options.onChange();
  }

  #setProblem(problem: string | undefined): void {
    this.problem = problem;
    this.options.onChange();
  }
}
