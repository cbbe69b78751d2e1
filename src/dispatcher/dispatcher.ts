// The leader's end of every agent's session. All that it sends follows the committed state.

import { type Binding, bind, type Call, type Handlers } from '../api/calls.js';
import { ApiError, Code, resourceExhausted } from '../api/errors.js';
import {
  type AssignmentsMessage,
  type AssignmentsRequest,
  DispatcherDefinition,
  type HeartbeatRequest,
  type HeartbeatResponse,
  type Node,
  NodeRole,
  NodeStatus_State,
  type SessionMessage,
  type SessionRequest,
  type TasksMessage,
  type TasksRequest,
  type UpdateTaskStatusRequest,
  type UpdateTaskStatusResponse,
  type UpdateVolumeStatusRequest,
  type UpdateVolumeStatusResponse,
} from '../api/swarmkit.js';
import { toDuration } from '../api/time.js';
import { nodeIdOf } from '../controlapi/handlers.js';
import { kindOfNode } from '../model/capabilities.js';
import type { PluginSource } from '../plugins/secret-driver.js';
import { newId } from '../runtime/random.js';
import { onAbort } from '../runtime/signals.js';
import { Turnstile } from '../runtime/turnstile.js';
import type { Term } from '../store/term.js';
import type { Change } from '../store/view.js';
import { isAssignedTo } from './assignment-set.js';
import { streamAssignments } from './assignments.js';
import { ClusterInfo } from './cluster-info.js';
import { SecretDrivers } from './driver-secrets.js';
import { Liveness } from './liveness.js';
import { NodeStates } from './node-states.js';
import { Pacer } from './pacer.js';
import { checkRegistration, markReady } from './registration.js';
import { type Session, Sessions } from './sessions.js';
import { storeStatuses } from './task-status.js';
import { storeVolumeStatuses } from './volume-status.js';
import { witnessesOf } from './witnesses.js';

/** Agents that started together drift apart by up to this share of a period on each heartbeat. */
const HEARTBEAT_JITTER = 0.1;
/** In messages, of which this many take a few milliseconds. */
const MESSAGES_PER_TURN = 8;
const STATUSES_PER_MESSAGE = 8;
/** An agent sends one at a time. One that floods the queue would delay every other. */
export const MAX_WAITING_REPORTS = 64;

export function startDispatcher(term: Term, plugins?: PluginSource): Binding[] {
  return [bind(DispatcherDefinition, new Dispatcher(term, plugins))];
}

/** Holds from the request until the change of role, that change included. */
function isStockDemotion(before: Node | undefined, after: Node): boolean {
  return (
    before?.role === NodeRole.MANAGER && after.spec?.desiredRole === NodeRole.WORKER && kindOfNode(after) === 'docker'
  );
}

class Dispatcher implements Handlers<typeof DispatcherDefinition> {
  readonly #sessions = new Sessions();
  readonly #cluster: ClusterInfo;
  readonly #drivers: SecretDrivers;
  readonly #pacer: Pacer;
  /** Agents give up on a session within seconds, so those do not queue behind the work of the others. */
  readonly #arrivals: Turnstile;
  readonly #work: Turnstile;
  readonly #states: NodeStates;
  readonly #liveness: Liveness;

  constructor(
    private readonly term: Term,
    plugins: PluginSource | undefined,
  ) {
    this.#drivers = new SecretDrivers(term, plugins);
    const { head, store, membership, runtime } = term;
    this.#pacer = new Pacer(runtime.clock, head);
    this.#arrivals = new Turnstile(runtime.clock, MESSAGES_PER_TURN);
    this.#work = new Turnstile(runtime.clock, MESSAGES_PER_TURN);
    this.#cluster = new ClusterInfo(term);
    this.#states = new NodeStates(term);
    this.#liveness = new Liveness({
      clock: runtime.clock,
      periodMs: () => this.#cluster.heartbeatMs,
      isManager: (nodeId) => this.#cluster.shared.managers.some(({ peer }) => peer?.nodeId === nodeId),
      isReached: (nodeId) => witnessesOf(term).reach(nodeId),
      onSilent: (nodeId, state, message) => {
        if (state === NodeStatus_State.DOWN) runtime.log.warn({ node: nodeId, cause: message }, 'a node is down');
        this.#sessions.end(nodeId, new ApiError(Code.Aborted, `the session has ended: ${message}`));
        this.#states.set(nodeId, state, message);
      },
    });
    head.addStage(this.#states);
    this.#expectNodes();
    store.onCommit(({ changes }) => {
      this.#pacer.committed(changes);
      for (const change of changes) this.#route(change);
    }, head.signal);
    membership.onChange(() => {
      this.#doubtUnreachableManagers();
      this.#broadcast();
    }, head.signal);
    onAbort(head.signal, () => this.#stop());
  }

  async *session({ sessionId, description }: SessionRequest, { caller, signal }: Call): AsyncGenerator<SessionMessage> {
    const { head, store, runtime } = this.term;
    const nodeId = nodeIdOf({ caller });
    await this.#arrivals.pass(2);
    signal.throwIfAborted();
    head.signal.throwIfAborted();
    checkRegistration(head, nodeId, description);
    const resumed = this.#sessions.of(nodeId);
    const session = resumed?.id === sessionId ? resumed : this.#sessions.start(nodeId, newId(runtime.random));
    this.#liveness.heard(nodeId);
    this.#states.withdraw(nodeId);
    await markReady(this.term, caller, description);
    const feed = session.open('node');
    try {
      for (;;) {
        yield { sessionId: session.id, node: store.committed.get('node', nodeId), ...this.#cluster.shared };
        await feed.changed(signal);
        await this.#work.pass();
        feed.take();
      }
    } finally {
      session.close('node', feed);
    }
  }

  async heartbeat({ sessionId }: HeartbeatRequest, call: Call): Promise<HeartbeatResponse> {
    this.#liveness.heard(this.#sessionOf(call, sessionId).nodeId);
    const jitter = HEARTBEAT_JITTER * (2 * this.term.runtime.random.fraction() - 1);
    return { period: toDuration(Math.round(this.#cluster.heartbeatMs * (1 + jitter))) };
  }

  async updateTaskStatus(
    { sessionId, updates }: UpdateTaskStatusRequest,
    call: Call,
  ): Promise<UpdateTaskStatusResponse> {
    const session = this.#sessionOf(call, sessionId);
    if (session.waitingReports >= MAX_WAITING_REPORTS) throw resourceExhausted('this node sends reports too quickly');
    session.waitingReports++;
    await this.#work.pass(1 + updates.length / STATUSES_PER_MESSAGE);
    session.waitingReports--;
    await storeStatuses(this.term, this.#sessionOf(call, sessionId).nodeId, updates);
    return {};
  }

  async updateVolumeStatus(
    { sessionId, updates }: UpdateVolumeStatusRequest,
    call: Call,
  ): Promise<UpdateVolumeStatusResponse> {
    await storeVolumeStatuses(this.term, this.#sessionOf(call, sessionId).nodeId, updates);
    return {};
  }

  assignments({ sessionId }: AssignmentsRequest, call: Call): AsyncIterable<AssignmentsMessage> {
    const shared = { drivers: this.#drivers, pacer: this.#pacer, turnstile: this.#work };
    return streamAssignments(this.term, shared, this.#sessionOf(call, sessionId), call.signal);
  }

  /** What agents used before Assignments: the whole list, each time. */
  async *tasks({ sessionId }: TasksRequest, call: Call): AsyncGenerator<TasksMessage> {
    const session = this.#sessionOf(call, sessionId);
    const { nodeId } = session;
    const feed = session.open('work');
    try {
      for (;;) {
        yield {
          tasks: this.term.store.committed.find('task', 'node', nodeId).filter((task) => isAssignedTo(task, nodeId)),
        };
        await feed.changed(call.signal);
        feed.take();
      }
    } finally {
      session.close('work', feed);
    }
  }

  #sessionOf(call: Call, sessionId: string): Session {
    this.term.head.signal.throwIfAborted();
    return this.#sessions.require(nodeIdOf(call), sessionId);
  }

  #route({ kind, id, before, after }: Change): void {
    if (kind === 'task') {
      if (after) this.#sessions.of(after.nodeId)?.feeds.work?.mark(id);
      if (before && before.nodeId !== after?.nodeId) this.#sessions.of(before.nodeId)?.feeds.work?.mark(id);
    } else if (kind === 'node' && after) {
      this.#sessions.of(id)?.feeds.node?.mark(id);
      if (isStockDemotion(before, after)) this.#liveness.excuse(id);
    } else if (kind === 'node') {
      this.#liveness.forget(id);
      this.#sessions.end(id, new ApiError(Code.PermissionDenied, `node ${id} was removed from the cluster`));
    } else if (kind === 'volume') {
      const publications = [...(before?.publishStatus ?? []), ...(after?.publishStatus ?? [])];
      for (const { nodeId } of publications) this.#sessions.of(nodeId)?.feeds.work?.mark(id);
    } else if (kind === 'cluster') {
      this.#broadcast();
    }
  }

  #broadcast(): void {
    if (!this.#cluster.refresh()) return;
    for (const { feeds, nodeId } of this.#sessions.all()) feeds.node?.mark(nodeId);
  }

  #expectNodes(): void {
    const nodes = this.term.head.all('node').filter(({ status }) => status?.state !== NodeStatus_State.DOWN);
    this.#liveness.expect(nodes.map(({ id }) => id));
    for (const node of nodes) if (isStockDemotion(node, node)) this.#liveness.excuse(node.id);
    this.#doubtUnreachableManagers();
  }

  /** The last leader is often the node that died, and should get no task in the meantime. */
  #doubtUnreachableManagers(): void {
    for (const { nodeId, reachable } of this.term.membership.members()) if (!reachable) this.#liveness.doubt(nodeId);
  }

  /** Agents report every status again on their next session, which makes up for any that the term lost. */
  #stop(): void {
    this.#liveness.stop();
    for (const { nodeId } of this.#sessions.all()) this.#sessions.end(nodeId, this.term.head.signal.reason);
  }
}
