// One manager: a store, the replication under it, and the way from any call to whoever answers it.

import type { AuditLog } from '../access/audit-log.js';
import { auditService } from '../access/audit-service.js';
import { scoped } from '../access/scope/gate.js';
import type { Channel } from '../api/calls.js';
import { notLeading } from '../api/errors.js';
import { own } from '../api/objects.js';
import { NodeRole, RaftMembershipDefinition } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import { writeFirstObjects } from '../ca/founding.js';
import type { KeyStore } from '../ca/key-store.js';
import { followClusterKeys } from '../ca/manager-keys.js';
import { BACKDATE_MS } from '../ca/signing.js';
import { revisionSpec } from '../controlapi/revisions/history.js';
import { ownWatchService } from '../controlapi/watch.js';
import type { Engine } from '../engine/client.js';
import { LEVEL } from '../model/capabilities.js';
import { levelOf } from '../model/levels.js';
import { clusterOf } from '../model/view.js';
import type { Plugins } from '../plugins/plugins.js';
import { openRaft } from '../raft/open.js';
import type { RaftOptions, Replication } from '../raft/types.js';
import { changesFirst } from '../rpc/changes-first.js';
import { decoding } from '../rpc/decoding.js';
import { Guard } from '../rpc/guard.js';
import { type Forwarder, LeaderRoute } from '../rpc/leader-route.js';
import { handlerTable, type Invoke, localChannel } from '../rpc/local.js';
import { forModule } from '../runtime/runtime.js';
import { childController } from '../runtime/signals.js';
import { deferred, sleep } from '../runtime/waiting.js';
import { EventHistory } from '../store/event-history.js';
import { Store } from '../store/store.js';
import type { Commit, Head } from '../store/view.js';
import { EventRecorder } from './events/recorder.js';
import { eventService, leaderEventService } from './events/service.js';
import { startLeader } from './leader.js';
import { checkNewcomer } from './newcomers.js';
import { registriesService } from './registries.js';

const LEAD_AGAIN_MS = 1000;
const CLOCK_SKEW_MS = 5 * 60_000;

export interface ManagerOptions
  extends Omit<RaftOptions, 'nodeId' | 'machine' | 'keys' | 'settings' | 'checkNewcomer'> {
  readonly keys: KeyStore;
  readonly plugins?: Plugins;
  readonly audit: AuditLog;
  /** This host's, through which registries are asked. */
  readonly engine?: Engine | undefined;
  /** In place of the built-in Raft. */
  readonly openReplication?: (options: RaftOptions & { readonly clusterId: string }) => Promise<Replication>;
  connect(address: string): Forwarder;
}

function mayChangeRights({ changes }: Commit): boolean {
  return changes.some(
    ({ kind, before, after }) => kind === 'cluster' || (kind === 'node' && before && before.role !== after?.role),
  );
}

export class Manager {
  /** Authorises a call, and answers it here or through the leader. */
  readonly invoke: Invoke;
  readonly history: EventHistory;
  /** Watch, answered from this manager's own store. It has no guard, so it is only for this process. */
  readonly ownWatch: Channel;
  #recorder: EventRecorder | undefined;
  readonly #life = childController();
  readonly #route: LeaderRoute;
  readonly #led = deferred();
  #head: Head | undefined;

  /** Serve `invoke`, and then start `replication`. */
  static async open(options: ManagerOptions): Promise<Manager> {
    const { runtime, keys } = options;
    const store = new Store(forModule(runtime, 'store'));
    const replication = await (options.openReplication ?? openRaft)({
      ...options,
      clusterId: keys.identity.clusterId,
      nodeId: keys.identity.nodeId,
      machine: store,
      keys: keys.dataKeys,
      settings: () => clusterOf(store.committed)?.spec?.raft,
      isWorker: (nodeId) => store.committed.get('node', nodeId)?.role === NodeRole.WORKER,
      async checkNewcomer(...newcomer) {
        const head = manager.#head;
        if (!head || head.signal.aborted) throw notLeading();
        await checkNewcomer({ runtime, store, head }, ...newcomer);
      },
    });
    const manager: Manager = new Manager(options, store, replication);
    return manager;
  }

  private constructor(
    private readonly options: ManagerOptions,
    readonly store: Store,
    readonly replication: Replication,
  ) {
    const { runtime, keys, connect } = options;
    const { nodeId, clusterId } = keys.identity;
    const { signal } = this.#life;
    const whyNoLeader = (): string => replication.whyNoLeader();
    this.#route = new LeaderRoute({
      runtime,
      nodeId,
      membership: replication,
      connect,
      whyNoLeader,
      signal,
    });

    const otherLeader = (): string | undefined =>
      replication.members().find((member) => member.leader && member.nodeId !== nodeId)?.nodeId;
    this.history = new EventHistory(runtime.clock, store, signal, {
      isLive: () => this.leads || otherLeader() !== undefined,
      isBeingStored: () => this.leads || levelOf(store.committed.get('node', otherLeader() ?? '')) >= LEVEL,
    });
    replication.onChange(() => this.history.changed.emit(), signal);

    const local = handlerTable([
      ...replication.services.filter(({ definition }) => definition !== RaftMembershipDefinition),
      auditService({
        clock: runtime.clock,
        log: options.audit,
        view: store.committed,
        membership: replication,
        nodeId,
        connect,
      }),
      eventService(this.history, this.#route.invoke, signal),
    ]);
    const answer = decoding(runtime.clock, scoped({ runtime, view: store.committed, revisionSpec }, local.invoke));
    const viaLeader = changesFirst(runtime.clock, this.#route.invoke);
    const guard = new Guard(
      {
        clusterId,
        isRemoved: (id) => own(clusterOf(store.committed)?.blacklistedCertificates, id) !== undefined,
        isDemoted: (id, validity) => {
          const node = store.committed.get('node', id);
          if (node?.role !== NodeRole.WORKER) return false;
          // A follower may not have heard of a promotion yet, but that brings a certificate newer than all it knows.
          const signedBy = (validity?.from ?? Infinity) + BACKDATE_MS + CLOCK_SKEW_MS;
          return this.leads || signedBy < toMillis(node.meta?.updatedAt);
        },
      },
      (method, input, call) => (local.has(method) ? answer : viaLeader)(method, input, call),
    );
    this.invoke = guard.invoke;
    this.ownWatch = localChannel(runtime.clock, [ownWatchService(store, signal)], { address: '' });

    store.onCommit((commit) => mayChangeRights(commit) && guard.review(), signal);
    store.onRestore(() => guard.review(), signal);
    store.onLead((head) => void this.#lead(head), signal);
    followClusterKeys({ runtime: forModule(runtime, 'ca'), keys, store, signal });
    void replication.ended.then(() => this.#life.abort());
  }

  /** Aborts when this manager has ended. */
  get signal(): AbortSignal {
    return this.#life.signal;
  }

  get leads(): boolean {
    return this.#head?.signal.aborted === false;
  }

  /** Resolves the first time that this manager answers as the leader. */
  get led(): Promise<void> {
    return this.#led.promise;
  }

  /** Before an orderly stop: a leader alone knows who made the last changes. */
  async storeEvents(): Promise<void> {
    if (this.leads) await this.#recorder?.flush();
  }

  async stop(): Promise<void> {
    await this.replication.stop();
    this.#life.abort();
  }

  async #lead(head: Head): Promise<void> {
    const { runtime, keys } = this.options;
    const { store, replication } = this;
    try {
      await writeFirstObjects(head, keys);
      if (head.signal.aborted) return;
      const { nodeId, clusterId } = keys.identity;
      const term = { runtime, store, head, membership: replication, nodeId, clusterId, tls: () => keys.tls };
      const services = [
        registriesService(this.options.engine),
        ...startLeader(term, this.options.plugins),
        ...replication.services.filter(({ definition }) => definition === RaftMembershipDefinition),
      ];
      const recorder = new EventRecorder(term, this.history);
      services.push(leaderEventService(term, this.history, recorder));
      this.#recorder = recorder;
      this.#head = head;
      const answer = recorder.authors.around(handlerTable(services).invoke);
      this.#route.lead(decoding(runtime.clock, scoped({ runtime, view: head, revisionSpec }, answer)), head.signal);
      this.#led.resolve();
    } catch (err) {
      if (head.signal.aborted) return;
      runtime.log.error({ err }, 'this manager cannot act as the leader, and hands over');
      this.#led.reject(err);
      // With nobody to take over, a new term is the way to start afresh.
      await replication.transferLeadership().catch(() => sleep(runtime.clock, LEAD_AGAIN_MS, head.signal));
      head.resign();
    }
  }
}
