// Judges which peers answer. It has no clock: time is counted in rounds, so a host that stood still blames nobody.
import type { Random } from '../../../runtime/random.js';
import { type HostStatus, seal, unseal } from './datagrams.js';

export const ROUND_MS = 250;
/** Peers beyond this many take turns, so a host's cost has a ceiling. A doubted peer is asked in every round. */
export const PROBES_PER_ROUND = 32;
export const MISSES_UNTIL_SILENT = 4;
const MAX_DOUBTED = 8;
/** For how long a doubt is passed on. */
const DOUBT_ROUNDS = 12;

export interface Peer {
  /** Undefined until it has answered. Until then it is left to the leader, if there is one. */
  hostStatus?: HostStatus;
  silent: boolean;
  /** All that it has ever called ended, since a host without a leader hears of that in no other way. */
  readonly ended: Set<string>;
}

interface Tracked extends Peer {
  readonly place: number;
  misses: number;
  askedRound: number;
  heardRound: number;
  edition: number;
  /** Another node doubts it, which counts as one miss. */
  rumoured: boolean;
  doubtedSince?: number | undefined;
}

export interface ProberHost {
  readonly nodeId: string;
  /** Random. */
  readonly run: string;
  readonly random: Random;
  /** The last, the current and the next. */
  keys(): readonly Buffer[];
  /** False if this host cannot send there yet, which is not held against the peer. */
  send(peerId: string, bytes: Buffer): boolean;
  /**
   * Whether a peer counts as silent even if it has not answered this prober: it answered the last one, or it is of a
   * release that does and no leader will judge it.
   */
  mustAnswer(peerId: string): boolean;
  /** The peer's tasks must be judged again. */
  changed(peerId: string): void;
}

export class Prober {
  readonly #peers = new Map<string, Tracked>();
  #order: string[] = [];
  #turn = 0;
  #round = 0;

  constructor(private readonly host: ProberHost) {}

  peer(id: string): Peer | undefined {
    return this.#peers.get(id);
  }

  setPeers(ids: ReadonlySet<string>): void {
    for (const id of this.#peers.keys()) if (!ids.has(id) && this.#peers.delete(id)) this.host.changed(id);
    for (const id of ids) {
      if (this.#peers.has(id)) continue;
      const known = { silent: false, ended: new Set<string>(), misses: 0, askedRound: 0, edition: 0, rumoured: false };
      this.#peers.set(id, { ...known, heardRound: this.#round, place: this.host.random.fraction() });
    }
    // Each host has an order of its own, so that a doubt spreads to all sides at once.
    this.#order = [...this.#peers].sort(([, a], [, b]) => a.place - b.place).map(([id]) => id);
  }

  /** Call it every ROUND_MS, and never twice without reading the network in between. */
  probe(): void {
    const round = ++this.#round;
    const due = new Set<string>();
    for (let i = Math.min(PROBES_PER_ROUND, this.#order.length); i > 0; i--) {
      this.#turn = (this.#turn + 1) % this.#order.length;
      due.add(this.#order[this.#turn] as string);
    }
    for (const [id, peer] of this.#peers) {
      if (peer.misses === 0) continue;
      const judged = peer.hostStatus !== undefined || this.host.mustAnswer(id);
      const silent = judged && peer.misses + Number(peer.rumoured) >= MISSES_UNTIL_SILENT;
      if (judged) peer.doubtedSince ??= round;
      if (judged && !silent) due.add(id);
      if (silent === peer.silent) continue;
      peer.silent = silent;
      this.host.changed(id);
    }
    for (const id of due) this.#ask(id, this.#peers.get(id) as Tracked);
  }

  #ask(to: string, peer: Tracked): void {
    const { nodeId: from, run } = this.host;
    const [round, keys] = [this.#round, this.host.keys()];
    const key = keys[keys.length >> 1];
    if (!key || peer.askedRound === round) return;
    peer.askedRound = round;
    peer.misses++;
    if (!this.host.send(to, seal(key, { kind: 'probe', from, to, run, round }))) peer.misses--;
  }

  receive(bytes: Buffer): void {
    const { message } = unseal(this.host.keys(), bytes) ?? {};
    if (message?.kind !== 'answer' || message.to !== this.host.nodeId || message.run !== this.host.run) return;
    const { from, round, edition, hostStatus } = message;
    const peer = this.#peers.get(from);
    if (!peer || round < peer.heardRound || (round === peer.heardRound && edition <= peer.edition)) return;
    // A first answer is news even if it is empty, since it ends what was remembered of the peer.
    const before = peer.hostStatus && newsOf(peer);
    if (round > peer.heardRound) {
      Object.assign(peer, { silent: false, misses: 0, rumoured: false, doubtedSince: undefined });
    }
    Object.assign(peer, { heardRound: round, edition, hostStatus });
    for (const id of hostStatus.ended ?? []) peer.ended.add(id);
    for (const id of hostStatus.doubted ?? []) {
      const doubted = this.#peers.get(id);
      if (!doubted?.hostStatus || doubted.rumoured || this.#round - doubted.heardRound <= 1) continue;
      doubted.rumoured = true;
      this.#ask(id, doubted);
    }
    if (newsOf(peer) !== before) this.host.changed(from);
  }

  /** What to pass on. A host that asks all its peers in every round is in a cluster where others do too. */
  doubted(): string[] {
    if (this.#peers.size <= PROBES_PER_ROUND) return [];
    const ids: string[] = [];
    for (const [id, { doubtedSince }] of this.#peers) {
      if (doubtedSince !== undefined && this.#round - doubtedSince < DOUBT_ROUNDS) ids.push(id);
    }
    return ids.slice(0, MAX_DOUBTED);
  }
}

function newsOf({ silent, hostStatus: { ended, out, gone, leaving } = {} }: Peer): string {
  return JSON.stringify([silent, ended, out, gone, leaving]);
}
