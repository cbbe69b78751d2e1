/** Enough to keep a fast link busy, and little enough to queue for a peer that has stopped reading. */
const MAX_MESSAGES_IN_FLIGHT = 64;
const MAX_BYTES_IN_FLIGHT = 4 * 1024 * 1024;
const RETRY_SNAPSHOT_TICKS = 10;

/** What a leader knows of one follower's log. Invariant: match < next. */
export class Progress {
  /**
   * - `probing`: we are looking for where the logs agree, with one append at a time.
   * - `streaming`: appends go out without waiting for answers.
   * - `snapshot`: the entries that it needs are gone, and a snapshot is on its way.
   */
  state: 'probing' | 'streaming' | 'snapshot' = 'probing';
  /** It has synced the entries up to this one. */
  match = 0;
  /** It will need the entries after this one once it has its snapshot, or 0. */
  snapshotIndex = 0;
  sentCommit = 0;
  /** It was part of the majority that committed the last entry. */
  needed = false;
  /** The last round of reads that it has confirmed. */
  readRound = 0;
  ticksSinceHeard = 0;
  ticksSinceHeartbeat = 0;
  /** How long what we have sent has gone without an answer. */
  ticksWaiting = 0;
  #probeSent = false;
  #inFlight: { readonly last: number; readonly bytes: number }[] = [];
  #bytesInFlight = 0;

  constructor(public next: number) {}

  get paused(): boolean {
    if (this.state !== 'streaming') return this.#probeSent || this.state === 'snapshot';
    return this.#inFlight.length >= MAX_MESSAGES_IN_FLIGHT || this.#bytesInFlight >= MAX_BYTES_IN_FLIGHT;
  }

  tick(): void {
    this.ticksSinceHeard++;
    this.ticksSinceHeartbeat++;
    this.ticksWaiting++;
  }

  sent(count: number, bytes: number): void {
    if (this.#inFlight.length === 0) this.ticksWaiting = 0;
    if (this.state === 'probing') {
      this.#probeSent = true;
      return;
    }
    this.next += count;
    this.#inFlight.push({ last: this.next - 1, bytes });
    this.#bytesInFlight += bytes;
  }

  acknowledged(index: number): void {
    if (index < this.match) return;
    if (index > this.match) this.ticksWaiting = 0;
    this.match = index;
    if (index >= this.snapshotIndex) this.snapshotIndex = 0;
    if (this.state === 'snapshot' && this.snapshotIndex > 0) return;
    if (this.state !== 'streaming') this.#become('streaming', index + 1);
    this.next = Math.max(this.next, index + 1);
    while (this.#inFlight[0] && this.#inFlight[0].last <= index) {
      this.#bytesInFlight -= this.#inFlight[0].bytes;
      this.#inFlight.shift();
    }
  }

  /** It does not hold entry `index` as we do, and its log ends at `lastIndex`. Late rejections change nothing. */
  rejected(index: number, lastIndex: number): void {
    if (this.state === 'streaming' && index > this.match) {
      this.probe();
    } else if (this.state === 'probing' && index === this.next - 1 && index > this.match) {
      this.#become('probing', Math.max(Math.min(index, lastIndex + 1), this.match + 1));
    }
  }

  /** Forgets what is in flight. */
  probe(): void {
    this.#become('probing', this.state === 'streaming' ? this.match + 1 : this.next);
  }

  awaitSnapshot(index: number): void {
    this.#become('snapshot', this.next);
    this.snapshotIndex = index;
  }

  /** `index` is that of the snapshot, or undefined if it did not arrive. */
  snapshotSent(index: number | undefined): void {
    if (this.state !== 'snapshot') return;
    this.#become('probing', index === undefined ? this.next : Math.max(index, this.match) + 1);
    this.snapshotIndex = index ?? 0;
    this.#probeSent = true;
    this.ticksWaiting = index === undefined ? -RETRY_SNAPSHOT_TICKS : 0;
  }

  #become(state: Progress['state'], next: number): void {
    this.state = state;
    this.next = next;
    this.#probeSent = false;
    this.#inFlight = [];
    this.#bytesInFlight = 0;
  }
}
