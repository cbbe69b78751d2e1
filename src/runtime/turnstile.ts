import type { Clock } from './clock.js';
import { rightOfWay } from './right-of-way.js';

/**
 * Lets only so much work start in one turn of the event loop, in the order of arrival. A thousand nodes that call at
 * once would otherwise make one long turn, and Raft and every small request would wait for its end.
 */
export class Turnstile {
  readonly #waiting: { readonly cost: number; go(): void }[] = [];
  #spent = 0;

  constructor(
    private readonly clock: Clock,
    private readonly costPerTurn: number,
  ) {}

  /** Undefined if the work may start now. A cost is at least 1. */
  pass(cost = 1): Promise<void> | undefined {
    if (this.#spent >= this.costPerTurn) return new Promise((go) => this.#waiting.push({ cost, go }));
    this.#spend(cost);
    return undefined;
  }

  #spend(cost: number): void {
    if (this.#spent === 0) rightOfWay(this.clock).defer(() => this.#turn());
    this.#spent += cost;
  }

  #turn(): void {
    this.#spent = 0;
    while (this.#spent < this.costPerTurn) {
      const next = this.#waiting.shift();
      if (!next) return;
      this.#spend(next.cost);
      next.go();
    }
  }
}
