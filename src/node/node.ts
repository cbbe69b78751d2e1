// One swarmd's place in the world: in no cluster, locked, or a member. Every change of that goes through here.

import type { TokenDoor } from '../access/token-channel.js';
import type { Channel } from '../api/calls.js';
import { failedPrecondition, invalidArgument, unavailable } from '../api/errors.js';
import { type CAConfig, ClusterSpec, type Network } from '../api/swarmkit.js';
import { checkNetworking, type FoundingOptions, foundCluster } from '../ca/founding.js';
import { joinCluster, withdraw } from '../ca/joining.js';
import { KEY_FILE, type KeyPlace, type KeyStore, type LockedKeys, openKeys } from '../ca/key-store.js';
import { type FormerPlace, type RestoreOptions, restoreCluster } from '../ca/restore.js';
import type { Backend, InitRequest, JoinRequest, NodeAddresses, NodeState } from '../engineapi/backend.js';
import { Mutex } from '../runtime/mutex.js';
import { forModule } from '../runtime/runtime.js';
import { childController, Listeners } from '../runtime/signals.js';
import { deferred, sleep } from '../runtime/waiting.js';
import type { Host } from './host.js';
import { whyNodeMustStay } from './leaving.js';
import type { ManagerStart } from './manager-role.js';
import { Member, removeWorkload } from './member.js';
import type { NodeRecord } from './state-directory.js';

/** An init or a join waits this long for the first session, which does not open while the Engine is down. */
const FIRST_SESSION_MS = 5000;

export interface Resumption {
  /** These replace what the node used before. */
  readonly addresses: Partial<NodeAddresses>;
  /** Where the node would listen if nothing says otherwise. */
  readonly defaultListenAddress: string;
  /** Tried along with the managers that the node remembers. */
  readonly managerAddresses: readonly string[];
  readonly unlockKey?: string;
  readonly forceNewCluster?: boolean;
}

export class LocalNode implements Backend {
  readonly #life = childController();
  readonly #changed = new Listeners();
  readonly #failure = deferred<never>();
  readonly #place: KeyPlace;
  #member: Member | undefined;
  #locked: { readonly keys: LockedKeys; readonly record: NodeRecord; readonly start: ManagerStart } | undefined;
  #entering = false;
  readonly #operations = new Mutex();

  constructor(private readonly host: Host) {
    const { runtime, directory } = host;
    this.#place = { runtime: forModule(runtime, 'ca'), disk: directory.disk, folder: directory.keys };
  }

  get member(): Member | undefined {
    return this.#member;
  }

  /** Rejects when the node has met an error that only a restart or an operator can mend. */
  get failure(): Promise<never> {
    return this.#failure.promise;
  }

  state(): NodeState {
    const outside = { nodeId: '', address: '', isManager: false, managers: [] };
    if (this.#locked) return { ...outside, state: 'locked', isManager: true };
    return this.#member?.state() ?? { ...outside, state: this.#entering ? 'pending' : 'inactive' };
  }

  onChange(listener: () => void, signal: AbortSignal): void {
    this.#changed.add(listener, signal);
  }

  ingress(): Network | undefined {
    return this.#member?.ingress;
  }

  channel(): Channel | undefined {
    return this.#member?.channel;
  }

  /** The same, with a name for the audit log. The caller closes it. */
  channelFor(actor: string): Channel | undefined {
    return this.#member?.channelFor(actor);
  }

  ownWatch(): Channel | undefined {
    return this.#member?.manager?.ownWatch;
  }

  /** For checking access tokens, while a manager runs here. */
  tokenDoor(): TokenDoor | undefined {
    return this.#member?.tokenDoor;
  }

  /** Takes up the cluster that the state directory belongs to. False if there is none. */
  resume({
    addresses,
    defaultListenAddress,
    managerAddresses,
    unlockKey,
    forceNewCluster,
  }: Resumption): Promise<boolean> {
    return this.#inTurn(async () => {
      // The sockets answer before this is called, so an init or a join may have come first.
      if (this.#member) return true;
      const { directory } = this.host;
      await directory.finishClearing();
      const keys = await openKeys(this.#place);
      if (!keys) return false;
      const { managers = [], ...before } = (await directory.readRecord()) ?? {};
      const added = managerAddresses.filter((address) => !managers.some(({ addr }) => addr === address));
      const record = {
        listenAddress: defaultListenAddress,
        ...before,
        ...(addresses.advertiseAddress && { advertiseGuessed: undefined }),
        ...Object.fromEntries(Object.entries(addresses).filter(([, address]) => address !== undefined)),
        managers: [...managers, ...added.map((addr) => ({ nodeId: '', addr }))],
      };
      if (!keys.locked) await this.#run(keys, record, { forceNewCluster });
      else if (unlockKey !== undefined) await this.#run(keys.unlock(unlockKey), record, { forceNewCluster });
      else this.#locked = { keys, record, start: { forceNewCluster } };
      return true;
    });
  }

  async init(request: InitRequest & { readonly caConfig?: CAConfig | undefined }): Promise<void> {
    const { autoLock, forceNewCluster, listenAddress, advertiseAddress, advertiseGuessed, dataPathAddress } = request;
    const addresses = { listenAddress, advertiseAddress, advertiseGuessed, dataPathAddress };
    if (forceNewCluster && this.#member) {
      checkNetworking(request);
      return this.forceNewCluster(addresses);
    }
    return this.found(addresses, {
      ...request,
      spec: ClusterSpec.create({ caConfig: request.caConfig, encryptionConfig: { autoLockManagers: autoLock } }),
    });
  }

  async found(addresses: NodeAddresses, options: FoundingOptions): Promise<void> {
    await this.#enter({ ...addresses, managers: [] }, () => foundCluster(this.#place, options));
    await this.#firstSession();
  }

  /** A failure leaves the state directory empty, and this host's containers as they are. */
  restore(addresses: NodeAddresses | ((former: FormerPlace) => NodeAddresses), options: RestoreOptions): Promise<void> {
    return this.#inTurn(async () => {
      const { directory, runtime } = this.host;
      if (await this.#hasKeys()) {
        throw failedPrecondition(
          `${directory.path} already belongs to a cluster: move it aside to restore, or leave out --restore to resume`,
        );
      }
      const { image, takenAt, former, saveKeys } = await restoreCluster(this.#place, options);
      const chosen = typeof addresses === 'function' ? addresses(former) : addresses;
      try {
        await this.#run(await saveKeys(), { ...chosen, managers: [] }, { restore: image });
      } catch (error) {
        await directory.clear();
        throw error;
      }
      runtime.log.info({ node: this.state().nodeId, takenAt }, 'restored the cluster from a backup');
    });
  }

  forceNewCluster(addresses: Partial<NodeAddresses>): Promise<void> {
    return this.#inTurn(async () => {
      if (!this.#member?.state().isManager) throw failedPrecondition('only a running manager can force a new cluster');
      const { unlockKey = '' } = this.#member.keys;
      await this.#stopMember();
      const stored = (await openKeys(this.#place)) as KeyStore | LockedKeys;
      const keys = stored.locked ? stored.unlock(unlockKey) : stored;
      const record = { ...((await this.host.directory.readRecord()) as NodeRecord), ...addresses };
      await this.#run(keys, record, { forceNewCluster: true }).catch((error) => {
        this.#failure.reject(error);
        throw error;
      });
    });
  }

  /** `retryForMs` is how long to keep trying managers that are out of reach. */
  async join(request: JoinRequest, retryForMs?: number): Promise<void> {
    const { listenAddress, advertiseAddress, dataPathAddress, remoteAddresses: addresses } = request;
    const { dial, runtime } = this.host;
    const { signal } = this.#life;
    const managers = addresses.map((addr) => ({ nodeId: '', addr }));
    let admitted: KeyStore | undefined;
    await this.#enter({ listenAddress, advertiseAddress, dataPathAddress, managers }, async () => {
      if (addresses.length === 0) throw invalidArgument('at least 1 RemoteAddr is required to join');
      admitted = await joinCluster(this.#place, { ...request, addresses, dial, signal, retryForMs });
      return admitted;
    }).catch(async (error) => {
      if (admitted) await withdraw({ runtime, dial }, admitted, addresses);
      throw error;
    });
    await this.#firstSession();
  }

  unlock(key: string): Promise<void> {
    return this.#inTurn(async () => {
      if (!this.#locked) throw failedPrecondition('swarm is not locked');
      const { keys, record, start } = this.#locked;
      const unlocked = keys.unlock(key);
      this.#locked = undefined;
      await this.#run(unlocked, record, start).catch(async (error) => {
        // The failed start may have rotated a key, which the copy in memory lacks.
        const stored = await openKeys(this.#place);
        if (stored?.locked) this.#locked = { keys: stored, record, start };
        else this.#failure.reject(error);
        throw error;
      });
    });
  }

  leave({ force }: { readonly force: boolean }): Promise<void> {
    return this.#inTurn(async () => {
      if (!this.#member && !this.#locked) throw failedPrecondition('This node is not part of a swarm');
      const refusal = force ? undefined : await whyNodeMustStay(this.state(), this.channel());
      if (refusal) throw failedPrecondition(refusal);
      await this.#member?.leave();
      if (this.#locked) await removeWorkload(this.host, this.#locked.keys.identity.nodeId, this.#locked.record);
      await this.host.directory.clear();
      this.#member = undefined;
      this.#locked = undefined;
      this.host.runtime.log.info('this node has left its cluster');
    });
  }

  /** Tasks keep running. */
  stop(): Promise<void> {
    this.#life.abort();
    return this.#inTurn(() => this.#stopMember());
  }

  /** The record goes first, so that a node with keys always knows where its cluster is. */
  #enter(record: NodeRecord, obtainKeys: () => Promise<KeyStore>): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#member || this.#locked || (await this.#hasKeys()))
        throw failedPrecondition('This node is already part of a swarm. Leave that one first.');
      if (this.#life.signal.aborted) throw unavailable('this node is stopping');
      this.#entering = true;
      try {
        await this.host.directory.writeRecord(record);
        await this.#run(await obtainKeys(), record, { mustJoin: true });
      } catch (error) {
        await this.host.directory.clear();
        throw error;
      } finally {
        this.#entering = false;
      }
    });
  }

  /** It comes after the first writes to the cluster and the node, which would overtake a client's read and update. */
  async #firstSession(): Promise<void> {
    const waiting = childController(this.#life.signal);
    await Promise.race([this.#member?.agent?.ready, sleep(this.host.runtime.clock, FIRST_SESSION_MS, waiting.signal)]);
    waiting.abort();
  }

  /** Also true before `resume` and after `stop`, when no member runs but the state is still a cluster's. */
  async #hasKeys(): Promise<boolean> {
    const { directory } = this.host;
    await directory.finishClearing();
    return (await directory.disk.list(directory.keys)).includes(KEY_FILE);
  }

  async #run(keys: KeyStore, record: NodeRecord, start: ManagerStart): Promise<void> {
    await this.host.directory.writeRecord(record);
    const onChange = (): void => this.#changed.emit();
    const member = new Member({ host: this.host, keys, record, onChange, onFatal: this.#failure.reject });
    this.#member = member;
    try {
      await member.start(start);
    } catch (error) {
      await (start.mustJoin ? member.leave() : member.stop());
      this.#member = undefined;
      throw error;
    }
  }

  async #stopMember(): Promise<void> {
    await this.#member?.stop();
    this.#member = undefined;
  }

  #inTurn<T>(operation: () => Promise<T>): Promise<T> {
    return this.#operations.run(() => operation().finally(() => this.#changed.emit()));
  }
}
