import { majorityOf } from './messages.js';

/** One round of asking for votes. A pre-vote asks whether we could win, and raises nobody's term. */
export class Election {
  readonly #answers = new Map<string, boolean>();

  constructor(readonly kind: 'pre-vote' | 'vote') {}

  record(voter: string, granted: boolean): void {
    if (!this.#answers.has(voter)) this.#answers.set(voter, granted);
  }

  outcome(voters: readonly string[]): 'won' | 'lost' | 'open' {
    const needed = majorityOf(voters.length);
    if (voters.filter((id) => this.#answers.get(id) === true).length >= needed) return 'won';
    return voters.filter((id) => this.#answers.get(id) !== false).length < needed ? 'lost' : 'open';
  }
}
