// A node while it is in a cluster: its agent, its certificate's renewal, and its manager if it has that role.

import type { AuditedCaller } from '../access/audit.js';
import type { TokenDoor } from '../access/token-channel.js';
import { type Agent, startAgent } from '../agent/agent.js';
import type { Caller, Channel, ChannelUse, Dialer } from '../api/calls.js';
import { equal } from '../api/equal.js';
import { messageOf } from '../api/errors.js';
import { type Network, type Node, NodeRole, type Peer, type SessionMessage } from '../api/swarmkit.js';
import type { KeyStore } from '../ca/key-store.js';
import { startRenewal } from '../ca/renewal.js';
import type { NodeState } from '../engineapi/backend.js';
import type { Manager } from '../manager/manager.js';
import { isWildcard, joinHostPort, splitHostPort } from '../model/address.js';
import { type Invoke, localChannel } from '../rpc/local.js';
import { forModule } from '../runtime/runtime.js';
import { childController, onAbort } from '../runtime/signals.js';
import type { Host, Workload } from './host.js';
import { ManagerRole, type ManagerStart } from './manager-role.js';
import type { NodeRecord } from './state-directory.js';

export interface MemberOptions {
  readonly host: Host;
  readonly keys: KeyStore;
  readonly record: NodeRecord;
  onChange(): void;
  onFatal(error: Error): void;
}

/** For a node that leaves while locked: it has no keys to reach the cluster with, but still has tasks to remove. */
export async function removeWorkload(host: Host, nodeId: string, record: NodeRecord): Promise<void> {
  const { runtime } = host;
  const dial: Dialer = () => localChannel(runtime.clock, [], { address: '' });
  const workload = await host.openWorkload({ nodeId, record, dial, describeAgain() {} });
  await startAgent({ ...workload.agent, runtime, nodeId, dial, managers: () => [] }).leave();
  await workload.leave();
}

export class Member {
  readonly keys: KeyStore;
  readonly #life = childController();
  readonly #role: ManagerRole;
  #record: NodeRecord;
  #tasks: { readonly agent: Agent; readonly workload: Workload } | undefined;
  #control: { readonly manager: Manager; readonly channel: Channel } | undefined;
  /** As the managers last sent it. */
  #node: Node | undefined;
  #hadSession = false;
  #sessionProblem: string | undefined;

  constructor(private readonly options: MemberOptions) {
    this.keys = options.keys;
    this.#record = options.record;
    this.#role = new ManagerRole({
      ...options,
      record: () => this.#record,
      wanted: () => this.#node?.spec?.desiredRole !== NodeRole.WORKER,
      onChange: () => this.#managerChanged(),
    });
  }

  get manager(): Manager | undefined {
    return this.#role.manager;
  }

  get agent(): Agent | undefined {
    return this.#tasks?.agent;
  }

  /** Present with `manager`. Unlike its own, this one writes to the audit log. */
  get invoke(): Invoke | undefined {
    return this.#role.invoke;
  }

  get tokenDoor(): TokenDoor | undefined {
    const { manager, invoke } = this;
    return (
      manager &&
      invoke && {
        runtime: this.options.host.runtime,
        store: manager.store,
        history: manager.history,
        membership: manager.replication,
        identity: this.keys.identity,
        invoke,
      }
    );
  }

  channelFor(actor: string): Channel | undefined {
    const caller: AuditedCaller = { identity: this.keys.identity, address: '', actor };
    return this.manager && this.#channelTo(this.manager, caller);
  }

  /** The cluster's API, as this node. */
  get channel(): Channel | undefined {
    return this.#control?.channel;
  }

  state(): NodeState {
    const { nodeId, role } = this.keys.identity;
    const isManager = role === 'swarm-manager';
    const active = this.manager !== undefined || this.#hadSession;
    const error = this.#role.problem ?? this.#sessionProblem;
    const { host } = splitHostPort(this.#role.address ?? this.#record.advertiseAddress ?? '', 0);
    const address = isWildcard(host) ? (this.#node?.status?.addr ?? '') : host;
    return { state: active ? 'active' : 'pending', error, nodeId, address, isManager, managers: this.#record.managers };
  }

  /** After a rejection, call `stop`. */
  async start(start: ManagerStart): Promise<void> {
    const { host, keys } = this.options;
    const { runtime } = host;
    const { signal } = this.#life;
    const { nodeId } = keys.identity;
    const dial: Dialer = (address, use) => this.#dial(address, use);
    const managers = (): string[] => this.#managerAddresses();
    const renewal = startRenewal({
      runtime: forModule(runtime, 'ca'),
      keys,
      dial: host.dial,
      managers,
      signal,
      beforeDemotion: () => this.#role.prepareDemotion(),
    });
    const describeAgain = (): void => this.agent?.describeAgain();
    const workload = await host.openWorkload({
      nodeId,
      record: this.#record,
      dial,
      tls: () => keys.tls,
      describeAgain,
      onMove: (address) => this.#moved(address),
    });
    const agent = startAgent({
      ...workload.agent,
      runtime,
      nodeId,
      dial,
      managers,
      localManager: () => this.#ownManagerAddress,
      tlsInfo: () => keys.tlsInfo,
      onMessage: (message) => {
        this.#heard(message);
        // A manager takes the root from its own store, which may lag. Two sources would undo each other.
        if (!this.manager) renewal.sawRoot(message.RootCA);
        if (message.node) renewal.sawNode(message.node);
        workload.agent.onMessage?.(message);
      },
      onFailure: (error) => {
        renewal.sawFailure(error);
        this.#sessionProblem = renewal.problem ?? messageOf(error);
      },
    });
    this.#tasks = { agent, workload };
    this.#followKeys(agent);
    await this.#role.start(start);
  }

  get ingress(): Network | undefined {
    return this.#tasks?.workload.ingress?.();
  }

  /** Returns how many tasks a shutdown could not move. */
  async prepareStop(shutdown: boolean): Promise<number> {
    await this.#tasks?.workload.leaveRotation?.();
    return (shutdown && (await this.agent?.shutDown())) || 0;
  }

  /** Tasks keep running. */
  async stop(): Promise<void> {
    await this.#tasks?.agent.stop();
    await this.#tasks?.workload.stop();
    await this.#stopManaging();
  }

  /** Removes this node's tasks and networks, and stops. */
  async leave(): Promise<void> {
    await this.#tasks?.agent.leave();
    await this.#tasks?.workload.leave();
    await this.#stopManaging();
  }

  async #stopManaging(): Promise<void> {
    await this.#role.stop();
    this.#life.abort();
    await this.keys.close();
  }

  /** A plain renewal keeps the session. A new role or issuer must be told to the managers. */
  #followKeys(agent: Agent): void {
    const shown = (): unknown => [this.keys.identity, this.keys.tlsInfo];
    let last = shown();
    this.keys.onChange(() => {
      if (!equal(last, shown())) agent.reconnect();
      last = shown();
      this.options.onChange();
    }, this.#life.signal);
  }

  /** A manager's agent goes through its own manager, which knows at once when the leader changes. */
  #dial(address: string, use?: ChannelUse): Channel {
    const { manager } = this;
    if (!manager || address !== this.#role.address)
      return this.options.host.dial(address, { ...use, latest: () => this.keys.tls });
    return this.#channelTo(manager, { identity: this.keys.identity, address });
  }

  #channelTo(manager: Manager, caller: Caller): Channel {
    const channel = localChannel(this.options.host.runtime.clock, this.invoke ?? manager.invoke, caller);
    const withdraw = onAbort(manager.signal, () => channel.close());
    return {
      client: (definition) => channel.client(definition),
      close() {
        withdraw();
        channel.close();
      },
    };
  }

  get #ownManagerAddress(): string | undefined {
    return this.manager ? this.#role.address : undefined;
  }

  /** This node's own first. */
  #managerAddresses(): string[] {
    const own = this.#ownManagerAddress;
    const { nodeId } = this.keys.identity;
    const others = this.#record.managers.filter((peer) => peer.nodeId !== nodeId).map(({ addr }) => addr);
    return own ? [own, ...others.filter((address) => address !== own)] : others;
  }

  #managerChanged(): void {
    const { manager } = this;
    if (manager !== this.#control?.manager) {
      this.#control = manager && {
        manager,
        channel: this.channelFor('the Engine API') as Channel,
      };
      if (manager && !this.agent?.session()) this.agent?.reconnect();
    }
    const members = manager?.replication.members().filter(({ splitOff }) => !splitOff) ?? [];
    // A manager that is still replaying its log knows no leader, and sees the members of long ago.
    if (members.some(({ leader }) => leader))
      this.#remember(members.map(({ nodeId, address }) => ({ nodeId, addr: address })));
    this.options.onChange();
  }

  #heard({ node, managers }: SessionMessage): void {
    this.#node = node ?? this.#node;
    this.#hadSession = true;
    this.#sessionProblem = undefined;
    this.#remember(
      managers.flatMap(({ peer, weight }) => (peer && weight > 0 ? [{ nodeId: peer.nodeId, addr: peer.addr }] : [])),
    );
    this.options.onChange();
  }

  #remember(peers: Peer[]): void {
    const managers = peers.toSorted((a, b) => Number(a.nodeId > b.nodeId) - Number(a.nodeId < b.nodeId));
    if (managers.length === 0 || this.#life.signal.aborted || equal(managers, this.#record.managers)) return;
    this.#save({ managers });
  }

  #moved(host: string): void {
    const { advertiseGuessed, advertiseAddress = '' } = this.#record;
    if (advertiseGuessed) this.#save({ advertiseAddress: joinHostPort(host, splitHostPort(advertiseAddress, 0).port) });
    this.#role.moveTo(host);
  }

  #save(change: Partial<NodeRecord>): void {
    const { runtime, directory } = this.options.host;
    this.#record = { ...this.#record, ...change };
    directory
      .writeRecord(this.#record)
      .catch((err) => runtime.log.warn({ err }, "cannot save the managers' addresses"));
  }
}
