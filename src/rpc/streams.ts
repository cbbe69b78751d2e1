import { once } from 'node:events';
import type { Writable } from 'node:stream';
import { unlessAborted } from '../runtime/signals.js';
import { untilAborted } from './local.js';

const LARGE_MESSAGE_BYTES = 64 * 1024;

/** Writes each message as the peer takes it. Rejects if the source throws or the signal aborts. */
export async function pump(source: AsyncIterable<unknown>, target: Writable, signal: AbortSignal): Promise<void> {
  for await (const message of untilAborted(source, signal)) {
    // The stream's own buffer counts messages, however large, so a large one is waited for by itself.
    if (Buffer.isBuffer(message) && message.length > LARGE_MESSAGE_BYTES) {
      await unlessAborted(new Promise((written) => target.write(message, written)), signal);
    } else if (!target.write(message)) await once(target, 'drain', { signal });
  }
}
