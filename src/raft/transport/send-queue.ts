import { type Message, MessageType } from '../../api/raftpb.js';
import { Wakeup } from '../../runtime/waiting.js';
import { totalSize } from '../core/messages.js';

/** Raft's flow control bounds the bytes. This bounds the small messages, and Raft recovers from the loss of any. */
const MAX_MESSAGES = 1024;
/** A stock manager accepts 4 MiB. */
const MAX_CALL_BYTES = 2 * 1024 * 1024;

/** What waits to go to one peer. */
export class SendQueue {
  readonly wakeup = new Wakeup();
  pingDue = false;
  #messages: Message[] = [];

  get hasMessages(): boolean {
    return this.#messages.length > 0;
  }

  push(message: Message): void {
    if (this.#messages.length < MAX_MESSAGES) this.#messages.push(message);
    this.wakeup.wake();
  }

  ping(): void {
    this.pingDue = true;
    this.wakeup.wake();
  }

  clear(): void {
    this.#messages = [];
  }

  takePing(): boolean {
    const due = this.pingDue;
    this.pingDue = false;
    return due;
  }

  takeBatch(): Message[] {
    let bytes = 0;
    const over = this.#messages.findIndex((message) => {
      bytes += totalSize(message.entries);
      return bytes > MAX_CALL_BYTES;
    });
    return this.#messages.splice(0, over < 0 ? this.#messages.length : Math.max(over, 1));
  }

  /** The next message, with those after it that can be said in the same one. */
  takeMerged(): Message | undefined {
    let merged = this.#messages.shift();
    while (merged && this.#messages[0]) {
      const both = merge(merged, this.#messages[0]);
      if (!both) break;
      merged = both;
      this.#messages.shift();
    }
    return merged;
  }
}

function merge(first: Message, second: Message): Message | undefined {
  if (first.type !== second.type || first.term !== second.term || first.reject || second.reject) return undefined;
  if (first.type === MessageType.MsgAppResp) return second.index >= first.index ? second : undefined;
  if (first.type !== MessageType.MsgApp || second.index !== first.index + first.entries.length) return undefined;
  const entries = [...first.entries, ...second.entries];
  return totalSize(entries) <= MAX_CALL_BYTES ? { ...first, entries, commit: second.commit } : undefined;
}
