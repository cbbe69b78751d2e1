// Keeps the feed open, and says when it is not.
import { type FeedMessage, HEARTBEAT_MS } from '../protocol.js';
import { follow, forgetToken, messageOf, Refusal, token } from './api.js';
import { Cluster } from './cluster.js';

const SILENCE_MS = 2.5 * HEARTBEAT_MS;
const LONGEST_RETRY_MS = 4000;

export class Connection {
  /** The last whole picture. It stays on the screen while the next one loads. */
  cluster: Cluster | undefined;
  /** Why the feed is down, or why the token was refused. */
  problem: string | undefined;
  #attempt: AbortController | undefined;
  #retry: number | undefined;
  #failures = 0;

  constructor(private readonly changed: () => void) {
    // Browsers allow six connections to a server, so tabs in the background give theirs back.
    document.addEventListener('visibilitychange', () => (document.hidden ? this.#stop() : this.open()));
  }

  open(): void {
    this.#stop();
    if (token() !== null) void this.#follow();
    this.changed();
  }

  signOut(problem?: string): void {
    this.#stop();
    forgetToken();
    [this.cluster, this.problem] = [undefined, problem];
    this.changed();
  }

  #stop(): void {
    clearTimeout(this.#retry);
    this.#attempt?.abort();
    this.#attempt = undefined;
  }

  async #follow(): Promise<void> {
    const attempt = new AbortController();
    this.#attempt = attempt;
    const fresh = new Cluster();
    const expectMessage = (): number => setTimeout(() => attempt.abort(), SILENCE_MS);
    let silence = expectMessage();
    let failure: unknown;
    await follow<FeedMessage>('feed', attempt.signal, (message) => {
      clearTimeout(silence);
      silence = expectMessage();
      fresh.apply(message);
      if (!message.complete) return;
      [this.cluster, this.problem, this.#failures] = [fresh, undefined, 0];
      this.changed();
    }).catch((error: unknown) => {
      failure = error;
    });
    clearTimeout(silence);
    if (this.#attempt !== attempt) return;
    if (failure instanceof Refusal && failure.status === 401) return this.signOut(failure.message);
    this.problem = failure instanceof Refusal ? messageOf(failure) : 'the manager does not answer';
    this.#retry = setTimeout(() => this.open(), Math.min(250 * 2 ** this.#failures++, LONGEST_RETRY_MS));
    this.changed();
  }
}
