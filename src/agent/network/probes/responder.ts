// Answers probes. It runs in the name server's process, so a host is still heard while its swarmd is down.
import { type HostStatus, MAX_LISTED, type Probe, seal, unseal } from './datagrams.js';

/** swarmd speaks twice a second. */
const UNATTENDED_AFTER_MS = 2000;
/** Longer than a host with thousands of peers takes to come round to this one. */
const ASKER_KEPT_MS = 60_000;
const LOOK_AGAIN_MS = 100;
/** A swarmd that has just started names no processes, until its Engine has told it which have ended. */
const DEATH_KEPT_MS = 60_000;

/** What swarmd last said of this host. */
export interface Briefing {
  readonly nodeId: string;
  /** In base64. */
  readonly keys: readonly string[];
  readonly hostStatus: HostStatus;
  /** The first process of each task's container. */
  readonly pids: Readonly<Record<string, number>>;
}

export interface ResponderHost {
  monotonic(): number;
  isAlive(pid: number): boolean;
}

interface Asker {
  readonly probe: Probe;
  readonly key: Buffer;
  readonly at: number;
  reply(bytes: Buffer): void;
}

export class Responder {
  /** The tasks whose first process has ended, as of the last look. */
  dead: readonly string[] = [];
  #briefing: Briefing | undefined;
  #keys: readonly Buffer[] = [];
  #attendedAt = Number.NEGATIVE_INFINITY;
  #lookedAt = Number.NEGATIVE_INFINITY;
  #hostStatus: HostStatus = {};
  #news = '';
  #edition = 0;
  /** When each was last seen dead. */
  readonly #deaths = new Map<string, number>();
  readonly #askers = new Map<string, Asker>();

  constructor(private readonly host: ResponderHost) {}

  /** swarmd is there. It sends a briefing only when that has changed. */
  attend(briefing?: Briefing): void {
    this.#attendedAt = this.host.monotonic();
    if (briefing) {
      this.#briefing = briefing;
      this.#keys = briefing.keys.map((key) => Buffer.from(key, 'base64'));
    }
    this.#look();
  }

  receive(bytes: Buffer, reply: (bytes: Buffer) => void): void {
    const { key, message: probe } = unseal(this.#keys, bytes) ?? {};
    if (!key || probe?.kind !== 'probe' || probe.to !== this.#briefing?.nodeId) return;
    const at = this.host.monotonic();
    if (at - this.#lookedAt >= LOOK_AGAIN_MS) this.#look();
    const last = this.#askers.get(probe.from)?.probe;
    // A copy must not send the asker's news to whoever repeats it.
    if (last?.run === probe.run && probe.round <= last.round) return;
    const asker = { probe, key, at, reply };
    this.#askers.set(probe.from, asker);
    this.#answer(asker);
  }

  /** What a probe would be told now. */
  hostStatus(): HostStatus {
    this.#look();
    return this.#hostStatus;
  }

  #look(): void {
    if (!this.#briefing) return;
    const { hostStatus, pids } = this.#briefing;
    const now = this.host.monotonic();
    this.#lookedAt = now;
    for (const [taskId, at] of this.#deaths) {
      if (taskId in pids || hostStatus.ended?.includes(taskId) || now - at > DEATH_KEPT_MS) this.#deaths.delete(taskId);
    }
    for (const [taskId, pid] of Object.entries(pids)) if (!this.host.isAlive(pid)) this.#deaths.set(taskId, now);
    this.dead = [...this.#deaths.keys()];
    const gone = [...new Set([...(hostStatus.gone ?? []), ...this.dead])].slice(0, MAX_LISTED);
    const unattended = hostStatus.unattended || now - this.#attendedAt > UNATTENDED_AFTER_MS;
    this.#hostStatus = { ...hostStatus, ...(gone.length > 0 && { gone }), ...(unattended && { unattended }) };
    const news = JSON.stringify([hostStatus.ended, hostStatus.out, gone, hostStatus.leaving]);
    if (news === this.#news) return;
    this.#news = news;
    this.#edition++;
    for (const [id, asker] of this.#askers) {
      if (now - asker.at > ASKER_KEPT_MS) this.#askers.delete(id);
      else this.#answer(asker);
    }
  }

  #answer({ probe: { from, to, run, round }, key, reply }: Asker): void {
    const [edition, hostStatus] = [this.#edition, this.#hostStatus];
    reply(seal(key, { kind: 'answer', from: to, to: from, run, round, edition, hostStatus }));
  }
}
