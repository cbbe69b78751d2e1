// A stock manager passes a session on to a leader of ours, but none of our own services. Those take another manager.
import type { Dialer } from '../../api/calls.js';
import { Code, hasCode } from '../../api/errors.js';
import { DispatcherDefinition } from '../../api/swarmkit.js';
import type { Clock } from '../../runtime/clock.js';
import { childController } from '../../runtime/signals.js';
import { sleep } from '../../runtime/waiting.js';
import { CALL_TIMEOUT_MS, type Session, type SessionWork } from '../session/session.js';

export interface ManagerAccess {
  managers(): readonly string[];
  readonly dial: Dialer;
}

/** The session's own heartbeats say nothing of this manager, and a power cut resets no connection. */
async function heartbeats(clock: Clock, { id: sessionId, channel, signal }: Session): Promise<void> {
  while (!signal.aborted) {
    await channel.client(DispatcherDefinition).heartbeat({ sessionId }, { signal, timeoutMs: CALL_TIMEOUT_MS });
    await sleep(clock, CALL_TIMEOUT_MS, signal);
  }
}

/** Rejects with Unimplemented only if every manager does. */
export async function withManagerFallback(
  clock: Clock,
  access: ManagerAccess,
  session: Session,
  work: SessionWork,
): Promise<void> {
  let failure: unknown;
  try {
    return await work(session);
  } catch (error) {
    if (!hasCode(error, Code.Unimplemented)) throw error;
    failure = error;
  }
  for (const address of access.managers().filter((other) => other !== session.address)) {
    session.signal.throwIfAborted();
    const life = childController(session.signal);
    const detour = { id: session.id, address, channel: access.dial(address), signal: life.signal };
    try {
      return await Promise.race([work(detour), heartbeats(clock, detour)]);
    } catch (error) {
      if (!hasCode(error, Code.Unimplemented)) failure = error;
    } finally {
      life.abort();
      detour.channel.close();
    }
  }
  throw failure;
}
