// Keeps a node's certificate fresh: before it expires, when its role changes, and when the root is rotated.

import { Code, hasCode, messageOf, unavailable } from '../api/errors.js';
import { ExpiredCADefinition } from '../api/starling.js';
import { IssuanceStatus_State, type Node } from '../api/swarmkit.js';
import { forModule, type Runtime } from '../runtime/runtime.js';
import { supervise } from '../runtime/supervise.js';
import { Backoff, Wakeup } from '../runtime/waiting.js';
import {
  CA_NAME,
  identityOf,
  isoTime,
  MANAGER,
  type ParsedCertificate,
  parseCertificates,
  recordedExpiry,
  roleName,
} from './certificate.js';
import { fetchCrossSigned, isUntrustedChain } from './cross-signed.js';
import { expiredRequest } from './expired.js';
import { CALL_TIMEOUT_MS, credentialsFor, explainTls, type Link, requestCertificate, withChannel } from './joining.js';
import type { KeyStore } from './key-store.js';
import { BACKDATE_MS, createCsr, newKeyPair } from './signing.js';

/** A timer does not notice that the clock was set or the host suspended, so no wait is longer than this. */
export const LONGEST_WAIT_MS = 600_000;

export interface RenewalOptions extends Link {
  readonly keys: KeyStore;
  /** Addresses, in the order to try. */
  readonly managers: () => readonly string[];
  readonly signal: AbortSignal;
  /** Runs before a worker's certificate is saved, which drops the keys of the log. */
  beforeDemotion?(): Promise<void>;
}

type Reason =
  'it has expired' | 'it is not on record' | 'it will expire' | 'the role has changed' | 'the root is being rotated';

/** Between half and four fifths of its life, so that nodes which joined together do not renew together. */
export function renewalTime({ notBefore, notAfter }: ParsedCertificate, fraction: number): number {
  const issued = notBefore + Math.min(BACKDATE_MS, (notAfter - notBefore) / 2);
  return issued + (notAfter - issued) * (0.5 + 0.3 * fraction);
}

export class Renewal {
  readonly #runtime: Runtime;
  readonly #wakeup = new Wakeup();
  readonly #jitter: number;
  /** As the cluster last showed it, until that has been acted on. */
  #node: Node | undefined;
  #root: Buffer | undefined;
  #answeredRotation: Buffer | undefined;
  /** Stops a node whose clock is ahead from renewing again at once. */
  #notBefore = 0;
  #failures = 0;
  #failure: string | undefined;
  #probing = false;

  constructor(private readonly options: RenewalOptions) {
    this.#runtime = forModule(options.runtime, 'ca');
    this.#jitter = options.runtime.random.fraction();
    options.keys.onChange(() => this.#wakeup.wake(), options.signal);
    void supervise(this.#runtime, 'certificate renewal', options.signal, () => this.#run());
  }

  readonly sawNode = (node: Node): void => {
    const before = this.#reason();
    this.#node = node;
    if (this.#reason() !== before) this.#wakeup.wake();
  };

  readonly sawRoot = (root: Buffer): void => {
    if (root.length === 0 || root.equals(this.#root ?? this.options.keys.root)) return;
    this.#root = Buffer.from(root);
    this.#wakeup.wake();
  };

  /** Tell it why a manager could not be reached. It mends what it can. */
  readonly sawFailure = (error: unknown): void => {
    if (this.#probing || !isUntrustedChain(error)) return;
    this.#probing = true;
    this.#learnCrossSigned()
      .catch((cause) => this.#runtime.log.debug({ cause: messageOf(cause) }, "cannot read the managers' chains"))
      .finally(() => {
        this.#probing = false;
      });
  };

  /** Why this node's certificate is of no use now, with the way out. */
  get problem(): string | undefined {
    const { notBefore, notAfter } = this.options.keys.leaf;
    const now = this.#runtime.clock.now();
    if (now < notBefore) {
      return `clock skew: this node's clock reads ${isoTime(now)}, and its certificate is not valid until ${isoTime(notBefore)}. Set the clock`;
    }
    if (now <= notAfter) return undefined;
    const expired = `this node's certificate expired on ${isoTime(notAfter)}, and its clock reads ${isoTime(now)}`;
    return this.#failure ? `${expired}: ${this.#failure}` : expired;
  }

  #dueAt(): number {
    return Math.max(this.#notBefore, renewalTime(this.options.keys.leaf, this.#jitter));
  }

  #reason(): Reason | undefined {
    const { leaf, identity } = this.options.keys;
    const now = this.#runtime.clock.now();
    const certificate = this.#node?.certificate;
    if (now > leaf.notAfter) return 'it has expired';
    if (this.#node && roleName(this.#node.role) !== identity.role) return 'the role has changed';
    if (
      certificate?.status?.state === IssuanceStatus_State.ROTATE &&
      !this.#answeredRotation?.equals(certificate.csr)
    ) {
      return 'the root is being rotated';
    }
    // After a manager has signed its own, the cluster would go on showing the expired one.
    if (identity.role === MANAGER && now >= this.#notBefore && (recordedExpiry(this.#node) ?? now) < now) {
      return 'it is not on record';
    }
    return now >= this.#dueAt() ? 'it will expire' : undefined;
  }

  async #run(): Promise<void> {
    const { signal } = this.options;
    const { clock, random, log } = this.#runtime;
    const backoff = new Backoff(random, 200, 10_000);
    if (clock.now() < this.options.keys.leaf.notBefore) log.error(this.problem ?? '');
    while (!signal.aborted) {
      let wait: number;
      try {
        await this.#catchUp();
        this.#failure = undefined;
        backoff.reset();
        wait = this.#reason() ? 0 : Math.min(this.#dueAt() - clock.now(), LONGEST_WAIT_MS);
      } catch (error) {
        if (signal.aborted) return;
        this.#report(error);
        wait = backoff.next();
      }
      const timer = clock.after(wait, () => this.#wakeup.wake());
      await this.#wakeup.wait(signal);
      timer.cancel();
    }
  }

  /** Either may need the other first, so both are tried. */
  async #catchUp(): Promise<void> {
    const refused = await this.#takeRoot().catch((error: Error) => error);
    const reason = this.#reason();
    if (reason) await this.#renew(reason);
    if (refused) throw refused;
  }

  async #takeRoot(): Promise<void> {
    const root = this.#root;
    if (!root) return;
    await this.options.keys.setRoot(root);
    if (this.#root === root) this.#root = undefined;
    this.#runtime.log.info("this node now trusts the cluster's new root CA");
  }

  #report(error: unknown): void {
    const { clock, log } = this.#runtime;
    this.#failures++;
    this.sawFailure(error);
    const cause = hasCode(error, Code.Unimplemented)
      ? 'the leader is stock Docker, which cannot renew it: leave, and join again with a token'
      : messageOf(explainTls(error, clock.now()));
    const withoutTimes = (text = ''): string => text.replace(/\d/g, '');
    const repeated = withoutTimes(cause) === withoutTimes(this.#failure);
    this.#failure = cause;
    if (repeated) return;
    if (this.problem) log.error(this.problem);
    else log.warn({ cause }, 'cannot renew the certificate yet, and will try again');
  }

  async #renew(reason: Reason): Promise<void> {
    const { keys, dial, managers, signal } = this.options;
    const { clock, random, log } = this.#runtime;
    const addresses = managers();
    const address = addresses[this.#failures % addresses.length];
    if (!address) throw unavailable('no manager is known');
    const node = this.#node;
    const pair = newKeyPair(random);
    const csr = createCsr(pair);
    const { tls } = keys;
    const { certificate: cert, root } =
      reason === 'it has expired'
        ? await withChannel(dial(address, { ca: tls.ca, serverName: CA_NAME }), (channel) =>
            channel
              .client(ExpiredCADefinition)
              .renewExpired(expiredRequest(tls, csr), { timeoutMs: CALL_TIMEOUT_MS, signal }),
          )
        : {
            certificate: await withChannel(dial(address, tls), (channel) =>
              requestCertificate(this.options, channel, csr),
            ),
          };
    const wasManager = keys.identity.role === MANAGER;
    const credentials = await credentialsFor(this.options, address, { ca: tls.ca, cert, pair, wasManager });
    signal.throwIfAborted();
    if (wasManager && identityOf(parseCertificates(cert)[0]).role !== MANAGER) await this.options.beforeDemotion?.();
    await keys.setCredentials(credentials, root);
    if (this.#node === node) this.#node = undefined;
    this.#answeredRotation = node?.certificate?.csr;
    this.#notBefore = (clock.now() + keys.leaf.notAfter) / 2;
    log.info({ reason, role: keys.identity.role, expires: isoTime(keys.leaf.notAfter) }, 'renewed the certificate');
  }

  async #learnCrossSigned(): Promise<void> {
    const { keys, managers } = this.options;
    for (const address of managers()) {
      const crossSigned = await fetchCrossSigned(address, keys.root);
      if (crossSigned) return keys.setCrossSigned(crossSigned);
    }
  }
}

export function startRenewal(options: RenewalOptions): Renewal {
  return new Renewal(options);
}
