import type { Clock } from '../runtime/clock.js';

const MAX_SOURCES = 10_000;

/** A token bucket for each source. The least recently seen are forgotten, so memory is bounded. */
export class RateLimit {
  readonly #buckets = new Map<string, { readonly tokens: number; readonly at: number }>();

  constructor(
    private readonly clock: Clock,
    private readonly limit: { readonly burst: number; readonly perSecond: number },
  ) {}

  /** False if the source has used up its share. */
  take(source: string): boolean {
    const { burst, perSecond } = this.limit;
    const at = this.clock.monotonic();
    const last = this.#buckets.get(source);
    const tokens = last ? Math.min(burst, last.tokens + ((at - last.at) * perSecond) / 1000) : burst;
    this.#buckets.delete(source);
    this.#buckets.set(source, { tokens: tokens >= 1 ? tokens - 1 : tokens, at });
    if (this.#buckets.size > MAX_SOURCES) this.#buckets.delete(this.#buckets.keys().next().value as string);
    return tokens >= 1;
  }
}
