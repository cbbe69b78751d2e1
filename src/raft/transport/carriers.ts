// The two ways to get messages to a peer, in order. Each runs until its connection fails, and then throws.
import type { Channel } from '../../api/calls.js';
import { unavailable } from '../../api/errors.js';
import { type Message, MessageType } from '../../api/raftpb.js';
import { type RaftBatch, type RaftGreeting, RaftPeerDefinition } from '../../api/starling.js';
import { RaftDefinition, type StreamRaftMessageRequest } from '../../api/swarmkit.js';
import { newMessage } from '../core/messages.js';
import type { SendQueue } from './send-queue.js';

export interface Carriage {
  readonly channel: Channel;
  readonly greeting: RaftGreeting;
  readonly queue: SendQueue;
  readonly signal: AbortSignal;
  /** The peer has answered. */
  answered(implementation: 'starling' | 'stock', diskFull: boolean): void;
}

/** To one of ours: batches on one stream. A stock peer makes this throw Unimplemented, with the queue untouched. */
export async function carryOnStream({ channel, greeting, queue, signal, answered }: Carriage): Promise<never> {
  let accepted = false;
  async function* batches(): AsyncGenerator<RaftBatch> {
    yield { messages: [], greeting, ping: true };
    while (!signal.aborted) {
      if (accepted && (queue.hasMessages || queue.pingDue))
        yield { messages: queue.takeBatch(), ping: queue.takePing() };
      else await queue.wakeup.wait(signal);
    }
  }
  for await (const { diskFull } of channel.client(RaftPeerDefinition).deliver(batches(), { signal })) {
    accepted = true;
    queue.wakeup.wake();
    answered('starling', diskFull);
  }
  throw unavailable('the peer ended the stream');
}

/** To stock Docker: one message in each call, and one call at a time. */
export async function carryByCalls({ channel, greeting, queue, signal, answered }: Carriage): Promise<never> {
  const client = channel.client(RaftDefinition);
  // Stock drops a forwarded proposal, but only after it has checked that the sender is still a member.
  const ping = newMessage(MessageType.MsgProp, greeting.from, greeting.to, {});
  for (let message: Message | undefined = ping; ; message = queue.takeMerged()) {
    signal.throwIfAborted();
    if (queue.takePing()) message ??= ping;
    if (message) {
      await client.streamRaftMessage(only({ message }), { signal });
      answered('stock', false);
    } else {
      await queue.wakeup.wait(signal);
    }
  }
}

async function* only(request: StreamRaftMessageRequest): AsyncGenerator<StreamRaftMessageRequest> {
  yield request;
}
