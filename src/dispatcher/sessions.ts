import { ApiError, Code, invalidArgument, notFound } from '../api/errors.js';
import { Wakeup } from '../runtime/waiting.js';

/** One open stream of a session. A slow reader costs a set of IDs, never a queue of messages. */
export class Feed {
  #changed = new Set<string>();
  #ending: { readonly error: unknown } | undefined;
  readonly #wakeup = new Wakeup();

  mark(id: string): void {
    this.#changed.add(id);
    this.#wakeup.wake();
  }

  end(error: unknown): void {
    this.#ending ??= { error };
    this.#wakeup.wake();
  }

  /** Waits for changes. Throws once the feed has ended or the caller has gone. */
  async changed(signal: AbortSignal): Promise<void> {
    for (;;) {
      if (this.#ending) throw this.#ending.error;
      signal.throwIfAborted();
      if (this.#changed.size > 0) return;
      await this.#wakeup.wait(signal);
    }
  }

  /** The IDs that have changed since the last call. Throws once the feed has ended. */
  take(): Set<string> {
    if (this.#ending) throw this.#ending.error;
    const changed = this.#changed;
    this.#changed = new Set();
    return changed;
  }
}

/** `node` carries the Session stream, and `work` the Assignments or the Tasks stream. */
type Topic = 'node' | 'work';

export class Session {
  readonly feeds: Partial<Record<Topic, Feed>> = {};
  waitingReports = 0;
  #ending: { readonly error: unknown } | undefined;

  constructor(
    readonly nodeId: string,
    readonly id: string,
  ) {}

  /** A session has one stream of each topic, so a new one ends the last. */
  open(topic: Topic): Feed {
    if (this.#ending) throw this.#ending.error;
    this.feeds[topic]?.end(new ApiError(Code.Aborted, 'a newer stream of this session has replaced this one'));
    const feed = new Feed();
    this.feeds[topic] = feed;
    return feed;
  }

  close(topic: Topic, feed: Feed): void {
    if (this.feeds[topic] === feed) this.feeds[topic] = undefined;
  }

  end(error: unknown): void {
    this.#ending = { error };
    for (const feed of Object.values(this.feeds)) feed?.end(error);
  }
}

/** The current session of each node. */
export class Sessions {
  readonly #byNode = new Map<string, Session>();

  of(nodeId: string): Session | undefined {
    return this.#byNode.get(nodeId);
  }

  all(): Iterable<Session> {
    return this.#byNode.values();
  }

  /** Agents know a lost session by these codes. */
  require(nodeId: string, sessionId: string): Session {
    const session = this.#byNode.get(nodeId);
    if (!session) throw notFound('node not registered');
    if (session.id !== sessionId) throw invalidArgument('session invalid');
    return session;
  }

  start(nodeId: string, sessionId: string): Session {
    this.end(nodeId, new ApiError(Code.Aborted, 'this node has opened a newer session'));
    const session = new Session(nodeId, sessionId);
    this.#byNode.set(nodeId, session);
    return session;
  }

  end(nodeId: string, error: unknown): void {
    this.#byNode.get(nodeId)?.end(error);
    this.#byNode.delete(nodeId);
  }
}
