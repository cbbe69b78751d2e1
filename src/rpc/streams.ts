// Node's streams of messages count them, however large they are. These bound them in bytes.
import type { Writable } from 'node:stream';
import { Wakeup } from '../runtime/waiting.js';
import { untilAborted } from './local.js';

const MAX_UNSENT_BYTES = 32 * 1024;
/** What holding a message costs beyond its bytes. */
const MESSAGE_OVERHEAD = 256;

/** Writes each message as the peer takes it. Rejects if the source throws or the signal aborts. */
export async function pump(
  source: AsyncIterable<unknown>,
  target: Writable,
  signal: AbortSignal,
  encode = (message: unknown): Buffer => message as Buffer,
): Promise<void> {
  const written = new Wakeup();
  let unsent = 0;
  for await (const message of untilAborted(source, signal)) {
    const bytes = encode(message);
    const cost = bytes.length + MESSAGE_OVERHEAD;
    unsent += cost;
    target.write(bytes, () => {
      unsent -= cost;
      written.wake();
    });
    while (unsent > MAX_UNSENT_BYTES) {
      await written.wait(signal);
      signal.throwIfAborted();
    }
  }
}
