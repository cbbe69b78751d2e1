// Replication through an etcd cluster that the site already runs, in place of the built-in Raft.

import { type Binding, bind, type Channel, type Dialer } from '../api/calls.js';
import { Code, failedPrecondition, hasCode, messageOf, unavailable } from '../api/errors.js';
import type { Member } from '../api/replication.js';
import { EtcdPeerDefinition } from '../api/starling.js';
import { RaftMembershipDefinition } from '../api/swarmkit.js';
import { MemberList } from '../raft/member-list.js';
import { newRaftId } from '../raft/raft-id.js';
import { reachedAt } from '../raft/services.js';
import { manifestPath } from '../raft/storage/manifest.js';
import type { Ending, RaftOptions, Replication, StoreImage } from '../raft/types.js';
import { Mutex } from '../runtime/mutex.js';
import { forModule } from '../runtime/runtime.js';
import { childController, Listeners } from '../runtime/signals.js';
import { deferred, within } from '../runtime/waiting.js';
import { Unreadable } from './cipher.js';
import { EtcdClient, isAbsent } from './client.js';
import { type KeyFile, readKeyFile, removeKeyFile, writeKeyFile } from './key-file.js';
import { CLUSTER, Keyspace, MEMBERS } from './keyspace.js';
import { EtcdMember } from './member.js';
import type { RequestOp } from './protocol.js';
import { stageSnapshot } from './snapshots.js';

const CALL_TIMEOUT_MS = 10_000;
const GOODBYE_MS = 1000;
const FIRST_TERM_MS = 30_000;

export interface EtcdSettings {
  readonly endpoints: readonly string[];
  /** Opens a channel to one of the endpoints. */
  readonly dial: Dialer;
  /** The cluster's keys go under this and its ID. */
  readonly prefix: string;
}

export interface EtcdOptions extends RaftOptions {
  readonly clusterId: string;
}

export async function openEtcd(given: EtcdOptions, settings: EtcdSettings): Promise<Replication> {
  const options = { ...given, runtime: forModule(given.runtime, 'etcd') };
  if (await options.disk.read(manifestPath(options))) {
    throw new Error(`${options.folder} holds a Raft log: to move a cluster to etcd, back it up and use --restore`);
  }
  try {
    return new EtcdReplication(options, settings, await readKeyFile(options), undefined);
  } catch (error) {
    if (!(error instanceof Unreadable)) throw error;
    return new EtcdReplication(options, settings, undefined, error.message);
  }
}

class EtcdReplication implements Replication {
  readonly hasState: boolean;
  readonly formerPeers: readonly string[] = [];
  readonly services: readonly Binding[] = this.#services();
  readonly #life = childController();
  readonly #ended = deferred<Ending>();
  readonly #listeners = new Listeners();
  readonly #client: EtcdClient;
  #member: EtcdMember | undefined;
  #members: readonly Member[] = [];
  #ending = false;
  readonly #saves = new Mutex();

  constructor(
    private readonly options: EtcdOptions,
    private readonly settings: EtcdSettings,
    private file: KeyFile | undefined,
    readonly damage: string | undefined,
  ) {
    this.hasState = file?.member ?? false;
    this.#client = new EtcdClient(options.runtime.clock, settings.endpoints, settings.dial, this.#life.signal);
  }

  get ended(): Promise<Ending> {
    return this.#ended.promise;
  }

  async found(from?: StoreImage): Promise<void> {
    if (this.damage !== undefined || this.hasState)
      throw new Error(this.damage ?? 'this manager is in a cluster already');
    await this.#save(this.file ?? { storeKey: this.options.runtime.random.bytes(32), member: false });
    const keyspace = this.#keyspace();
    const commit = async (operations: RequestOp[]): Promise<void> => {
      await this.#client.commit([isAbsent(keyspace.key(CLUSTER))], operations);
    };
    const snapshot = from ? await stageSnapshot(keyspace, { ...from, index: from.index + 1 }, commit) : [];
    await commit([keyspace.putJson(CLUSTER, {}), this.#listing(this.options.address), ...snapshot]);
    // Only the key shows whose cluster is there now: a repeated call and an earlier attempt both find it made.
    await this.#checkCluster('etcd already holds this cluster: remove its keys first, or give another --etcd-prefix');
    await this.#save({ storeKey: keyspace.storeKey, member: true });
    await this.#startAlone();
  }

  async join(channel: Channel): Promise<void> {
    const call = { timeoutMs: CALL_TIMEOUT_MS, signal: this.#life.signal };
    const { key, address } = await channel
      .client(EtcdPeerDefinition)
      .getStoreKey({ address: this.options.address }, call)
      .catch((error) => {
        if (!hasCode(error, Code.Unimplemented)) throw error;
        throw failedPrecondition('this cluster does not keep its state in etcd: join it without --store etcd');
      });
    await this.#save({ storeKey: key, member: false });
    await this.#checkCluster('this is not the etcd of the other managers: check --etcd-endpoints and --etcd-prefix');
    await this.#client.commit([], [this.#listing(address)]);
    await this.#save({ storeKey: key, member: true });
    await this.#start();
  }

  async resume(): Promise<void> {
    if (!this.hasState) throw new Error(this.damage ?? `${this.options.folder} holds no key to a cluster in etcd`);
    await this.#start();
  }

  async forceNewCluster(): Promise<void> {
    if (!this.hasState)
      throw new Error(`there is no state to make a new cluster from: ${this.damage ?? 'no key to etcd'}`);
    const keyspace = this.#keyspace();
    await this.#checkCluster('etcd does not hold this cluster: check --etcd-endpoints and --etcd-prefix');
    const others = (await this.#client.range(keyspace.within(MEMBERS))).kvs
      .map((stored) => keyspace.nameOf(stored))
      .filter((name) => name !== MEMBERS + this.options.nodeId);
    await this.#client.commit(
      [],
      [this.#listing(this.options.address), ...others.map((name) => keyspace.delete(name))],
    );
    await this.#startAlone();
  }

  members(): readonly Member[] {
    return this.#members;
  }

  onChange(listener: () => void, signal: AbortSignal): void {
    this.#listeners.add(listener, signal);
  }

  /** The quorum is etcd's own, so one running manager is enough. */
  whyNotRemove(nodeId: string): string | undefined {
    const rest = this.#members.filter((member) => member.nodeId !== nodeId);
    if (rest.length === this.#members.length || rest.some(({ reachable }) => reachable)) return undefined;
    return rest.length === 0 ? 'it is the last manager' : 'no other manager can be reached';
  }

  whyNoLeader(): string {
    const problem = this.#member?.problem;
    if (problem !== undefined) return `The swarm does not have a leader: ${problem}`;
    return this.#member ? 'the managers are electing a leader: try again in a moment' : 'this manager is starting';
  }

  async remove(nodeId: string): Promise<void> {
    const reason = this.whyNotRemove(nodeId);
    if (reason) throw failedPrecondition(`manager ${nodeId} cannot leave the quorum: ${reason}`);
    if (nodeId === this.options.nodeId) {
      await this.transferLeadership();
      throw unavailable('this manager has handed over, and the new leader must remove it');
    }
    await this.#running().remove(nodeId);
    await this.#until(() => this.#members.every((member) => member.nodeId !== nodeId));
  }

  async transferLeadership(): Promise<void> {
    const member = this.#running();
    await member.handOver();
    await this.#until(() => this.#members.some(({ leader }) => leader));
    if (member.leadership) throw unavailable('no other manager took over as the leader');
  }

  async stop(): Promise<void> {
    await this.#end({ reason: 'stopped', message: 'this manager was stopped' });
    await this.ended;
  }

  #services(): Binding[] {
    const refuse = (): Promise<never> =>
      Promise.reject(
        failedPrecondition('this cluster keeps its state in etcd: its managers need Starling with --store etcd'),
      );
    return [
      bind(RaftMembershipDefinition, { join: refuse, leave: refuse }),
      bind(EtcdPeerDefinition, {
        getStoreKey: async ({ address }, { caller }) => {
          this.#running();
          return { key: this.#keyspace().storeKey, address: reachedAt(address, caller) };
        },
      }),
    ];
  }

  #running(): EtcdMember {
    if (!this.#member || this.#ending) throw unavailable('this manager is not running');
    return this.#member;
  }

  #keyspace(): Keyspace {
    const { clusterId, runtime } = this.options;
    const prefix = `${this.settings.prefix.replace(/\/$/, '')}/${clusterId}/`;
    return new Keyspace(prefix, (this.file as KeyFile).storeKey, runtime.random);
  }

  #listing(address: string): RequestOp {
    const { nodeId, runtime } = this.options;
    return this.#keyspace().putJson(MEMBERS + nodeId, { raftId: newRaftId(runtime.random, new MemberList()), address });
  }

  async #checkCluster(otherwise: string): Promise<void> {
    const keyspace = this.#keyspace();
    const stored = await this.#client.get(keyspace.key(CLUSTER));
    try {
      if (stored) return void keyspace.read(stored);
    } catch {
      // It is under another key.
    }
    throw failedPrecondition(`${otherwise} (${keyspace.prefix})`);
  }

  #save(file: KeyFile): Promise<void> {
    this.file = file;
    return this.#saves.run(() => writeKeyFile(this.options, file));
  }

  async #startAlone(): Promise<void> {
    const member = await this.#start();
    await this.#until(() => member.leadership !== undefined);
  }

  async #start(): Promise<EtcdMember> {
    const { options } = this;
    const { signal } = this.#life;
    const end = (ending: Ending): void => void this.#end(ending);
    const member = new EtcdMember({ options, client: this.#client, keyspace: this.#keyspace(), signal, end });
    this.#member = member;
    member.changes.add(() => {
      const members = member.members();
      if (JSON.stringify(members) === JSON.stringify(this.#members)) return;
      this.#members = members;
      this.#listeners.emit();
    }, signal);
    const rewrap = (): void => {
      this.#save(this.file as KeyFile).catch((err) =>
        options.runtime.log.error({ err }, 'could not save the store key'),
      );
    };
    options.keys.onRotate(rewrap, signal);
    if (options.keys.all().length > 1) rewrap();
    await member.tried;
    const ending = this.#ending ? await this.ended : undefined;
    if (ending?.reason === 'failed') throw new Error(ending.message);
    return member;
  }

  async #until(condition: () => boolean): Promise<void> {
    const waiting = childController(this.#life.signal);
    const met = new Promise<void>((resolve, reject) => {
      if (condition()) resolve();
      this.#running().changes.add(() => condition() && resolve(), waiting.signal);
      waiting.signal.addEventListener('abort', () => reject(unavailable('this manager has stopped')));
    });
    const late = (): Error => unavailable(this.whyNoLeader());
    await within(this.options.runtime.clock, FIRST_TERM_MS, met, late).finally(() => waiting.abort());
  }

  async #end(ending: Ending): Promise<void> {
    if (this.#ending) return;
    this.#ending = true;
    const goodbye = this.#member?.session.close();
    this.#member?.leadership?.end();
    if (goodbye) await within(this.options.runtime.clock, GOODBYE_MS, goodbye, () => new Error('late')).catch(() => {});
    this.#life.abort(unavailable(ending.message));
    this.#client.close();
    try {
      await this.#saves.idle();
      if (ending.reason === 'removed') await removeKeyFile(this.options);
      this.#ended.resolve(ending);
    } catch (error) {
      this.#ended.resolve({ reason: 'failed', message: `${ending.message}, and then: ${messageOf(error)}` });
    }
  }
}
