import { isOutOfSequence } from '../api/errors.js';

/** Runs `write` again while its object changes under it, `attempts` times in all. It must read the object afresh. */
export async function retryOnConflict<T>(attempts: number, write: () => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await write();
    } catch (error) {
      if (!isOutOfSequence(error) || attempt === attempts) throw error;
    }
  }
}
