import type { Message, MessageType } from '../../api/raftpb.js';
import { type MessageFields, newMessage } from './messages.js';

/** Messages that wait to be sent, apart from those that make a promise about the disk. */
export class Outbox {
  #ready: Message[] = [];
  #held: Message[] = [];

  constructor(private readonly id: string) {}

  send(type: MessageType, to: string, fields: MessageFields): void {
    this.#ready.push(newMessage(type, this.id, to, fields));
  }

  /** Holds the message until all that has happened so far is on disk. */
  sendOnceSynced(type: MessageType, to: string, fields: MessageFields): void {
    this.#held.push(newMessage(type, this.id, to, fields));
  }

  release(message: Message): void {
    this.#ready.push(message);
  }

  takeReady(): Message[] {
    return this.#ready.splice(0);
  }

  takeHeld(): Message[] {
    return this.#held.splice(0);
  }
}
