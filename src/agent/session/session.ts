// One session with one manager: registration, heartbeats and assignments. It ends with the first failure of any.

import type { Channel, Client } from '../../api/calls.js';
import { ApiError, Code, hasCode, messageOf, unavailable } from '../../api/errors.js';
import {
  type AssignmentsMessage,
  AssignmentsMessage_Type,
  DispatcherDefinition,
  type SessionMessage,
  type SessionRequest,
} from '../../api/swarmkit.js';
import { toMillis } from '../../api/time.js';
import type { Runtime } from '../../runtime/runtime.js';
import { supervise } from '../../runtime/supervise.js';
import { Backoff, sleep } from '../../runtime/waiting.js';

/** Stock managers hang up on keepalive pings, so silence is found by deadlines. */
export const CALL_TIMEOUT_MS = 5000;
const SHORTEST_HEARTBEAT_TIMEOUT_MS = 2000;
const SHORTEST_PERIOD_MS = 50;

export interface Session {
  readonly id: string;
  /** Of the manager. */
  readonly address: string;
  readonly channel: Channel;
  /** Aborts when the session ends. */
  readonly signal: AbortSignal;
}

/** Runs for the life of each session. If it rejects it is run again, unless the manager lacks the RPC. */
export type SessionWork = (session: Session) => Promise<void>;

export interface SessionHooks {
  onMessage(message: SessionMessage): void;
  onOpen(session: Session): void;
  onPeriod(ms: number): void;
  onAssignments(message: AssignmentsMessage): void;
  /** Called after the first complete set of assignments. The session ends if it rejects. */
  onSynced(session: Session): Promise<void>;
}

type Dispatcher = Client<typeof DispatcherDefinition>;

/** Resolves when the session is over, with the reason in `life.signal`. */
export async function runSession(
  { clock }: Runtime,
  { address, channel }: Pick<Session, 'address' | 'channel'>,
  request: SessionRequest,
  hooks: SessionHooks,
  life: AbortController,
): Promise<void> {
  const { signal } = life;
  const dispatcher: Dispatcher = channel.client(DispatcherDefinition);
  const end = (reason: unknown): void => life.abort(reason);

  async function heartbeats({ id: sessionId }: Session): Promise<void> {
    let timeoutMs = CALL_TIMEOUT_MS;
    while (!signal.aborted) {
      const { period } = await dispatcher.heartbeat({ sessionId }, { signal, timeoutMs });
      const periodMs = Math.max(toMillis(period) || CALL_TIMEOUT_MS, SHORTEST_PERIOD_MS);
      // A node is down after three periods, and must have found another manager by then.
      timeoutMs = Math.min(Math.max(periodMs, SHORTEST_HEARTBEAT_TIMEOUT_MS), CALL_TIMEOUT_MS);
      hooks.onPeriod(periodMs);
      await sleep(clock, periodMs, signal);
    }
  }

  async function assignments(session: Session): Promise<void> {
    let position: string | undefined;
    for await (const message of dispatcher.assignments({ sessionId: session.id }, { signal })) {
      if (signal.aborted) return;
      if (message.type !== AssignmentsMessage_Type.COMPLETE && message.appliesTo !== position) {
        throw new ApiError(Code.DataLoss, 'a change of assignments was missed');
      }
      hooks.onAssignments(message);
      if (position === undefined) hooks.onSynced(session).catch(end);
      position = message.resultsIn;
    }
    throw unavailable('the manager ended the stream of assignments');
  }

  const registration = clock.after(CALL_TIMEOUT_MS, () =>
    end(new ApiError(Code.DeadlineExceeded, `${address} did not answer in time`)),
  );
  try {
    let session: Session | undefined;
    for await (const message of dispatcher.session(request, { signal })) {
      if (signal.aborted) return;
      hooks.onMessage(message);
      if (session) continue;
      registration.cancel();
      session = { id: message.sessionId, address, channel, signal };
      hooks.onOpen(session);
      heartbeats(session).catch(end);
      assignments(session).catch(end);
    }
    end(unavailable('the manager ended the session'));
  } catch (error) {
    end(error);
  } finally {
    registration.cancel();
  }
}

export function keepWorking(runtime: Runtime, work: SessionWork, session: Session): Promise<void> {
  return supervise(runtime, 'session work', session.signal, () => reopenStreams(runtime, work, session));
}

/** A call that fails is routine. Any other error is ours, and is left to the supervisor. */
async function reopenStreams({ clock, log, random }: Runtime, work: SessionWork, session: Session): Promise<void> {
  const backoff = new Backoff(random, 200, 10_000);
  while (!session.signal.aborted) {
    try {
      return await work(session);
    } catch (error) {
      if (session.signal.aborted || hasCode(error, Code.Unimplemented)) return;
      if (!(error instanceof ApiError)) throw error;
      log.debug(`a stream to the manager failed, and is opened again: ${messageOf(error)}`);
      await sleep(clock, backoff.next(), session.signal);
    }
  }
}
