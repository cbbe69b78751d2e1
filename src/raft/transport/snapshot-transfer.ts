// Snapshots travel by stock's RPC between managers of either kind, in a call of their own beside the heartbeats.
import type { Channel } from '../../api/calls.js';
import { invalidArgument, unavailable } from '../../api/errors.js';
import { type Message, MessageType } from '../../api/raftpb.js';
import { RaftDefinition, type StreamRaftMessageRequest } from '../../api/swarmkit.js';
import type { Clock, Timer } from '../../runtime/clock.js';
import { childController } from '../../runtime/signals.js';
import { NO_BYTES } from '../core/messages.js';
import { chunksOf, type SnapshotImage } from '../storage/snapshot-file.js';

/** For each chunk, so that a large snapshot on a slow link is never cut off for its size. */
const STALL_MS = 30_000;

export async function sendSnapshot(
  clock: Clock,
  channel: Channel,
  envelope: Message,
  image: SnapshotImage,
  signal: AbortSignal,
): Promise<void> {
  const call = childController(signal);
  let timer: Timer | undefined;
  async function* chunks(): AsyncGenerator<StreamRaftMessageRequest> {
    for (const data of chunksOf(image)) {
      timer?.cancel();
      if (call.signal.aborted) throw call.signal.reason;
      timer = clock.after(STALL_MS, () => call.abort(unavailable('the peer stopped reading the snapshot')));
      yield { message: { ...envelope, snapshot: { metadata: image.metadata, data } } };
    }
  }
  try {
    await channel.client(RaftDefinition).streamRaftMessage(chunks(), { signal: call.signal });
  } finally {
    timer?.cancel();
    call.abort();
  }
}

/** The one message of a StreamRaftMessage call. Only a snapshot may come in several chunks. */
export async function assemble(requests: AsyncIterable<StreamRaftMessageRequest>): Promise<Message | undefined> {
  let first: Message | undefined;
  const chunks: Buffer[] = [];
  for await (const { message } of requests) {
    if (!message) throw invalidArgument('a Raft request holds no message');
    if (first && (first.type !== MessageType.MsgSnap || message.type !== first.type || message.index !== first.index)) {
      throw invalidArgument('a Raft call may hold only one message, or the chunks of one snapshot');
    }
    first ??= message;
    chunks.push(message.snapshot?.data ?? NO_BYTES);
  }
  if (!first || chunks.length === 1) return first;
  return { ...first, snapshot: { metadata: first.snapshot?.metadata, data: Buffer.concat(chunks) } };
}
