// Carries a root rotation through. All its progress is in the store, so any leader can finish it.
import { type Cluster, IssuanceStatus_State, type Node, type RootRotation } from '../api/swarmkit.js';
import { clusterOf } from '../model/view.js';
import type { Timer } from '../runtime/clock.js';
import { onAbort } from '../runtime/signals.js';
import type { Term } from '../store/term.js';
import type { Change, Stage, Transaction } from '../store/view.js';
import { extensionOf, OID, type ParsedCertificate, parseCertificates } from './certificate.js';
import { loadRoot } from './roots.js';
import { crossSign } from './signing.js';
import { newJoinTokens, rootHash } from './tokens.js';

/** How long a node has to report a certificate that it was given, before it is asked again. */
export const REPORT_WITHIN_MS = 15_000;
const NODES_PER_STEP = 32;

export function reportsIssuer(node: Node, issuer: ParsedCertificate): boolean {
  const info = node.description?.tlsInfo;
  return !!info?.certIssuerPublicKey.equals(issuer.publicKey) && info.certIssuerSubject.equals(issuer.subject);
}

class RootRotationStage implements Stage {
  readonly name = 'root rotation';
  #rotation: RootRotation | undefined;
  /** The last one whose cross-signed certificate was looked at. */
  #checked: RootRotation | undefined;
  /** Nodes that do not yet report the new issuer. */
  readonly #behind = new Set<string>();
  readonly #toAsk = new Set<string>();
  readonly #timers = new Map<string, Timer>();

  constructor(private readonly term: Term) {
    this.#follow(clusterOf(term.head));
    onAbort(term.head.signal, () => this.#follow(undefined));
  }

  changed(change: Change): void {
    if (change.kind === 'cluster') this.#follow(change.after, change.before);
    if (change.kind !== 'node' || !this.#rotation) return;
    const { id, before, after } = change;
    if (!after || reportsIssuer(after, loadRoot(this.#rotation).certificate)) {
      this.#behind.delete(id);
      this.#forget(id);
    } else if (!this.#behind.has(id) || before?.certificate !== after.certificate) {
      this.#behind.add(id);
      this.#forget(id);
      if (after.certificate?.status?.state !== IssuanceStatus_State.ROTATE) this.#askLater(id);
    }
  }

  step(): boolean {
    const { head } = this.term;
    const cluster = this.#rotation && clusterOf(head);
    if (!cluster) {
      if (this.#toAsk.size === 0) return false;
      head.write((tx) => this.#askSome(tx));
      return true;
    }
    if (this.#addKeyId(cluster)) return true;
    if (this.#behind.size === 0) head.write((tx) => this.#finish(tx, cluster));
    else if (this.#toAsk.size > 0) head.write((tx) => this.#askSome(tx));
    else return false;
    return true;
  }

  #follow(cluster: Cluster | undefined, before?: Cluster): void {
    const rotation = cluster?.rootCa?.rootRotation;
    const same = rotation && this.#rotation?.caCert.equals(rotation.caCert);
    this.#rotation = rotation;
    if (same) return;
    for (const id of this.#behind) this.#forget(id);
    this.#behind.clear();
    if (!rotation) {
      const dropped = before?.rootCa?.rootRotation;
      if (dropped && !cluster?.rootCa?.caCert.equals(dropped.caCert)) this.#callBack(loadRoot(dropped).certificate);
      return;
    }
    const { certificate } = loadRoot(rotation);
    for (const node of this.term.head.all('node')) {
      if (reportsIssuer(node, certificate)) continue;
      this.#behind.add(node.id);
      this.#toAsk.add(node.id);
    }
    this.term.runtime.log.info({ nodes: this.#behind.size }, 'rotating the root CA');
  }

  /** After a rotation is called off, the certificates that it gave still hold, but should not stay in use. */
  #callBack(dropped: ParsedCertificate): void {
    for (const node of this.term.head.all('node')) if (reportsIssuer(node, dropped)) this.#toAsk.add(node.id);
  }

  #forget(id: string): void {
    this.#toAsk.delete(id);
    this.#timers.get(id)?.cancel();
    this.#timers.delete(id);
  }

  #askLater(id: string): void {
    const timer = this.term.runtime.clock.after(REPORT_WITHIN_MS, () => {
      this.#toAsk.add(id);
      this.term.head.wake();
    });
    this.#timers.set(id, timer);
  }

  #askSome(tx: Transaction): void {
    let asked = 0;
    for (const id of this.#toAsk) {
      this.#toAsk.delete(id);
      const node = tx.get('node', id);
      if (node?.certificate && node.certificate.status?.state !== IssuanceStatus_State.ROTATE) {
        const status = { state: IssuanceStatus_State.ROTATE, err: '' };
        tx.update('node', { ...node, certificate: { ...node.certificate, status } });
      }
      if (++asked === NODES_PER_STEP) return;
    }
  }

  /** Stock cross-signs with no authority key ID, and OpenSSL takes the result for a self-signed certificate. */
  #addKeyId(cluster: Cluster): boolean {
    const { rootCa } = cluster;
    const rotation = rootCa?.rootRotation;
    if (!rotation || rotation === this.#checked) return false;
    this.#checked = rotation;
    const { signer } = loadRoot(rootCa);
    if (!signer || extensionOf(parseCertificates(rotation.crossSignedCaCert)[0], OID.authorityKeyId)) return false;
    const crossSignedCaCert = crossSign(this.term.runtime.random, signer, loadRoot(rotation).certificate);
    const rootRotation = { ...rotation, crossSignedCaCert };
    this.term.head.write((tx) => tx.update('cluster', { ...cluster, rootCa: { ...rootCa, rootRotation } }));
    return true;
  }

  #finish(tx: Transaction, cluster: Cluster): void {
    const { caCert, caKey } = this.#rotation as RootRotation;
    const { random, log } = this.term.runtime;
    const rootCa = {
      caCert,
      caKey,
      caCertHash: rootHash(caCert),
      joinTokens: newJoinTokens(random, caCert, cluster.fips),
      lastForcedRotation: cluster.rootCa?.lastForcedRotation ?? '0',
    };
    tx.update('cluster', { ...cluster, rootCa });
    log.info('every node has a certificate from the new root CA, which now replaces the old one');
  }
}

export function startRootRotation(term: Term): void {
  term.head.addStage(new RootRotationStage(term));
  term.head.wake();
}
