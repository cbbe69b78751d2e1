import { once } from 'node:events';
import type { Writable } from 'node:stream';
import { untilAborted } from './local.js';

/** Writes each message as the peer takes it. Rejects if the source throws or the signal aborts. */
export async function pump(source: AsyncIterable<unknown>, target: Writable, signal: AbortSignal): Promise<void> {
  for await (const message of untilAborted(source, signal)) {
    if (!target.write(message)) await once(target, 'drain', { signal });
  }
}
