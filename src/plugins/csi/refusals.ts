// CSI forbids repeating a call that the plugin has refused for what it is, rather than for when it came.
import { createHash } from 'node:crypto';
import { ApiError, Code } from '../../api/errors.js';

const FINAL = [Code.InvalidArgument, Code.AlreadyExists, Code.OutOfRange, Code.Unimplemented];
const MAX_REMEMBERED = 1000;

/** Kept for as long as one piece of work is retried. It answers in the plugin's place. */
export class Refusals {
  readonly #errors = new Map<string, ApiError>();

  /** `callee` names the method and the plugin's process: one that has restarted may be set up differently. */
  async unlessRefused<T>(callee: string, request: Buffer, send: () => Promise<T>): Promise<T> {
    // A request may hold secrets.
    const key = createHash('sha256').update(callee).update(request).digest('base64');
    const known = this.#errors.get(key);
    if (known) throw known;
    try {
      return await send();
    } catch (error) {
      if (!(error instanceof ApiError) || !FINAL.includes(error.code)) throw error;
      const refusal = new ApiError(
        error.code,
        `${error.message} (the call is not repeated until it changes or the plugin restarts)`,
      );
      if (this.#errors.size >= MAX_REMEMBERED) this.#errors.clear();
      this.#errors.set(key, refusal);
      throw refusal;
    }
  }
}
