// A node's TLS key, certificates and data keys. They share one file, so every change is one atomic write.

import { join } from 'node:path';
import type { Identity } from '../api/calls.js';
import { equal } from '../api/equal.js';
import { versionOf } from '../api/objects.js';
import type { DataKey, DataKeys } from '../api/replication.js';
import type { Cluster, NodeTLSInfo } from '../api/swarmkit.js';
import type { TlsMaterial } from '../rpc/connection.js';
import { type Disk, writeAtomically } from '../runtime/disk.js';
import { Mutex } from '../runtime/mutex.js';
import type { Random } from '../runtime/random.js';
import type { Runtime } from '../runtime/runtime.js';
import { Listeners } from '../runtime/signals.js';
import {
  identityOf,
  isSignedBy,
  MANAGER,
  type ParsedCertificate,
  parseCertificates,
  verifiedIssuer,
} from './certificate.js';
import { decodeKeyFile, encodeKeyFile, type KeyState } from './key-file.js';
import { formatUnlockKey, parseUnlockKey, unlockKeyOf } from './tokens.js';

export const KEY_FILE = 'keys.json';
const EMPTY = Buffer.alloc(0);

export interface KeyPlace {
  readonly runtime: Runtime;
  readonly disk: Disk;
  readonly folder: string;
}

/** A certificate as the CA gave it, with what a manager must know before it stores the key. */
export interface Credentials {
  readonly cert: Buffer;
  readonly key: Buffer;
  readonly lock?: { readonly unlockKey: Buffer | undefined; readonly clusterVersion: number } | undefined;
}

export interface LockedKeys {
  readonly locked: true;
  readonly identity: Identity;
  /** Takes `SWMKEY-1-…`. Throws InvalidArgument if it is malformed, and Unauthenticated if it is wrong. */
  unlock(unlockKey: string): KeyStore;
}

/** Undefined if this node is in no cluster. */
export async function openKeys(place: KeyPlace): Promise<KeyStore | LockedKeys | undefined> {
  const path = join(place.folder, KEY_FILE);
  const bytes = await place.disk.read(path);
  // A write that a crash cut short may hold keys that are not sealed.
  await place.disk.remove(`${path}.tmp`);
  if (!bytes) return undefined;
  const file = decodeKeyFile(path, bytes);
  if (!file.locked) return new KeyStore(place, file.open());
  return {
    locked: true,
    identity: identityOf(parseCertificates(file.cert)[0]),
    unlock: (unlockKey) => new KeyStore(place, file.open(parseUnlockKey(unlockKey))),
  };
}

export async function createKeys(
  place: KeyPlace,
  root: Buffer,
  { cert, key, lock }: Credentials,
  founding: Buffer = EMPTY,
): Promise<KeyStore> {
  const dataKeys = [nextDataKey(place.runtime.random, [])];
  const state = {
    root,
    cert,
    key,
    crossSigned: EMPTY,
    dataKeys,
    dataKeyRequest: 0,
    clusterVersion: 0,
    founding,
    ...lock,
  };
  const keys = new KeyStore(place, state);
  await place.disk.makeFolder(place.folder);
  await save(place, state);
  return keys;
}

function save({ disk, folder, runtime }: KeyPlace, state: KeyState): Promise<void> {
  return writeAtomically(disk, join(folder, KEY_FILE), encodeKeyFile(runtime.random, state));
}

function nextDataKey(random: Random, keys: readonly DataKey[]): DataKey {
  return { id: (keys.at(-1)?.id ?? 0) + 1, key: random.bytes(32) };
}

interface Derived {
  readonly identity: Identity;
  readonly leaf: ParsedCertificate;
  readonly tls: TlsMaterial;
  readonly tlsInfo: NodeTLSInfo;
}

/** Throws for a state that could not make a connection, which keeps it off the disk. */
function derive({ root, cert, key, crossSigned }: KeyState): Derived {
  const roots = parseCertificates(root);
  const chain = parseCertificates(cert);
  const issuer = verifiedIssuer(chain, roots);
  if (!issuer) throw new Error("this node's certificate is not signed by the cluster's root");
  // Stock cross-signs with no authority key ID, which OpenSSL accepts only from its own list of trusted certificates.
  const intermediates = [...chain.slice(1), ...(crossSigned.length > 0 ? parseCertificates(crossSigned) : [])].filter(
    (one) =>
      one.x509.ca && roots.some((trusted) => !trusted.publicKey.equals(one.publicKey) && isSignedBy(one, trusted)),
  );
  const trusted = new Set([...roots, ...intermediates].map(({ pem }) => pem.toString()));
  return {
    identity: identityOf(chain[0]),
    leaf: chain[0],
    tls: { ca: Buffer.from([...trusted].join('')), cert, key },
    tlsInfo: { trustRoot: root, certIssuerSubject: issuer.subject, certIssuerPublicKey: issuer.publicKey },
  };
}

/** What it shows is always on disk: a change that fails to be written has no effect. */
export class KeyStore {
  readonly locked = false;
  readonly #onChange = new Listeners();
  readonly #onRotate = new Listeners();
  #state: KeyState;
  #derived: Derived;
  readonly #writes = new Mutex();
  #closed = false;

  constructor(
    private readonly place: KeyPlace,
    state: KeyState,
  ) {
    this.#state = state;
    this.#derived = derive(state);
  }

  get identity(): Identity {
    return this.#derived.identity;
  }

  get tls(): TlsMaterial {
    return this.#derived.tls;
  }

  /** For the node's description. Root rotation waits until every node reports the new issuer. */
  get tlsInfo(): NodeTLSInfo {
    return this.#derived.tlsInfo;
  }

  get root(): Buffer {
    return this.#state.root;
  }

  get leaf(): ParsedCertificate {
    return this.#derived.leaf;
  }

  /** `SWMKEY-1-…`, while autolock is on. */
  get unlockKey(): string | undefined {
    return this.#state.unlockKey && formatUnlockKey(this.#state.unlockKey);
  }

  /** See founding.ts. */
  get founding(): Buffer {
    return this.#state.founding;
  }

  readonly dataKeys: DataKeys = {
    current: () => this.#state.dataKeys.at(-1) as DataKey,
    all: () => this.#state.dataKeys,
    onRotate: (listener, signal) => this.#onRotate.add(listener, signal),
    retireBefore: (id) =>
      this.#change(({ dataKeys }) => ({
        dataKeys: dataKeys.filter((key) => key.id >= id || key === dataKeys.at(-1)),
      })),
  };

  /** Calls back when `tls` has changed, and with it perhaps `tlsInfo` or the role in `identity`. */
  onChange(listener: () => void, signal: AbortSignal): void {
    this.#onChange.add(listener, signal);
  }

  /** `root` comes with it where the node has missed the end of a rotation. */
  setCredentials({ cert, key, lock }: Credentials, root?: Buffer): Promise<void> {
    return this.#change((state) => {
      const [was, is] = [this.identity, identityOf(parseCertificates(cert)[0])];
      if (was.nodeId !== is.nodeId || was.clusterId !== is.clusterId) {
        throw new Error(`the new certificate is for node ${is.nodeId} of cluster ${is.clusterId}, not for this one`);
      }
      const renewed = { cert, key, root: root ?? state.root };
      if (was.role === is.role) return renewed;
      // A worker is never locked, so a demoted manager must not keep the keys of its old log.
      const dataKeys = [nextDataKey(this.place.runtime.random, state.dataKeys)];
      return { ...renewed, dataKeys, unlockKey: undefined, clusterVersion: 0, ...(is.role === MANAGER && lock) };
    });
  }

  /** Rejects a root that this node's own certificate does not lead to. */
  setRoot(root: Buffer): Promise<void> {
    return this.#change((state) => (root.equals(state.root) ? {} : { root, crossSigned: EMPTY }));
  }

  /** Has no effect on trust unless the root signed it. */
  setCrossSigned(crossSigned: Buffer): Promise<void> {
    return this.#change(() => ({ crossSigned }));
  }

  /** On a manager: takes the root and the unlock key. A new unlock key brings a new data key with it. */
  followCluster(cluster: Cluster, dataKeyRequest = 0): Promise<void> {
    return this.#change((state) => {
      if (this.identity.role !== MANAGER || versionOf(cluster) < state.clusterVersion) return {};
      const unlockKey = unlockKeyOf(cluster);
      const root = cluster.rootCa?.caCert ?? state.root;
      const usable = root.equals(state.root) || verifiedIssuer(parseCertificates(state.cert), parseCertificates(root));
      const rotate = (unlockKey && !equal(unlockKey, state.unlockKey)) || dataKeyRequest > state.dataKeyRequest;
      const { dataKeys } = state;
      const changes = {
        unlockKey,
        founding: EMPTY,
        ...(usable && { root, crossSigned: cluster.rootCa?.rootRotation?.crossSignedCaCert ?? EMPTY }),
        dataKeys: rotate ? [...dataKeys, nextDataKey(this.place.runtime.random, dataKeys)] : dataKeys,
        dataKeyRequest: Math.max(dataKeyRequest, state.dataKeyRequest),
      };
      return equal({ ...state, ...changes }, state) ? {} : { ...changes, clusterVersion: versionOf(cluster) };
    });
  }

  /** Resolves once nothing more will be written, so that the folder can be removed. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.#writes.idle();
  }

  #change(edit: (state: KeyState) => Partial<KeyState>): Promise<void> {
    return this.#writes.run(async () => {
      if (this.#closed) throw new Error('the key store is closed');
      const state = { ...this.#state, ...edit(this.#state) };
      if (equal(state, this.#state)) return;
      const derived = derive(state);
      await save(this.place, state);
      const rotated = state.dataKeys.at(-1) !== this.dataKeys.current() && derived.identity.role === this.identity.role;
      const changed = !equal(derived.tls, this.tls) || !state.root.equals(this.root);
      this.#state = state;
      if (changed) this.#derived = derived;
      if (rotated) this.#onRotate.emit();
      if (changed) this.#onChange.emit();
    });
  }
}
