import type { Head, Transaction } from '../../store/view.js';

const WRITES_PER_STEP = 128;
const READS_PER_WRITE = 8;

/** Keeps one step of a stage short. It counts work and not time, so that a simulation takes the same steps. */
export class StepBudget {
  #left: number;
  #entry: number | undefined;

  constructor(
    private readonly head: Head,
    writes = WRITES_PER_STEP,
  ) {
    this.#left = writes * READS_PER_WRITE;
  }

  get isSpent(): boolean {
    return this.#left <= 0;
  }

  read(): void {
    this.#left--;
  }

  /** Filling a log entry ends the step too, which bounds its bytes however large the specs are. */
  write(run: (tx: Transaction) => void): void {
    this.#left -= READS_PER_WRITE;
    this.head.write((tx) => {
      this.#entry ??= tx.index;
      if (tx.index !== this.#entry) this.#left = 0;
      run(tx);
    });
  }
}
