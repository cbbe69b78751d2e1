// What has happened lately, in words.

import { equal } from '../api/equal.js';
import { nameOf } from '../api/objects.js';
import {
  type Node,
  NodeStatus_State,
  type Service,
  TaskState,
  UpdateStatus_UpdateState as Update,
} from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import { availability, nodeState, role } from '../engineapi/convert/node.js';
import { taskState } from '../engineapi/convert/task.js';
import { volumeIn } from '../model/local-volumes.js';
import { hasEnded, stateOf } from '../model/tasks.js';
import type { View } from '../model/view.js';
import { volumeEvent } from '../model/volume-events.js';
import type { Change, ChangeOf } from '../store/view.js';
import { TIMELINE_LENGTH, type TimelineEvent, type Tone } from './protocol.js';
import { errorOf, imageOf, nodeName, taskTone } from './rows.js';

type Happening = Omit<TimelineEvent, 'sequence' | 'time' | 'kind'> & { readonly kind?: string };
type Words = readonly [text: string, tone: Tone];

function ofTask(view: View, { before, after }: ChangeOf<'task'>): Happening | undefined {
  if (!after?.serviceId) return undefined;
  const error = errorOf(after);
  const moved = stateOf(after) >= TaskState.RUNNING && !(before && stateOf(before) === stateOf(after));
  const stuck = error && !hasEnded(after) && error !== (before && errorOf(before));
  if (!moved && !stuck) return undefined;
  const node = view.get('node', after.nodeId);
  const where = node ? ` on ${nodeName(node)}` : '';
  return {
    name: `${after.serviceAnnotations?.name}${after.slot ? `.${after.slot}` : ''}`,
    text: `${taskState.nameOf(stateOf(after))}${where}${error && `: ${error}`}`,
    tone: taskTone(after),
    service: after.serviceId,
  };
}

function serviceWords(before: Service, after: Service): Words | undefined {
  const [was, is] = [before, after].map(({ spec }) => imageOf(spec?.task?.container?.image));
  const [had, has] = [before, after].map(({ spec }) => spec?.replicated?.replicas);
  if (was !== is) return [`image changed from ${was} to ${is}`, 'busy'];
  if (had !== has) return [`scaled from ${had} to ${has}`, 'busy'];
  if (!equal(before.spec, after.spec)) return ['spec changed', 'busy'];
  const status = after.updateStatus;
  if (!status?.message || status.message === before.updateStatus?.message) return undefined;
  if (status.state === Update.PAUSED || status.state === Update.ROLLBACK_PAUSED) return [status.message, 'held'];
  return [status.message, status.completedAt ? 'good' : 'busy'];
}

function nodeWords(before: Node, { status, spec, role: newRole }: Node): Words | undefined {
  if (status && status.state !== before.status?.state) {
    const text = `is ${nodeState.nameOf(status.state)}${status.message && `: ${status.message}`}`;
    if (status.state === NodeStatus_State.READY) return ['is ready', 'good'];
    return [text, status.state === NodeStatus_State.DOWN ? 'bad' : 'busy'];
  }
  if (spec && spec.availability !== before.spec?.availability)
    return [`set to ${availability.nameOf(spec.availability)}`, 'held'];
  return newRole === before.role ? undefined : [`is now a ${role.nameOf(newRole)}`, 'busy'];
}

function happeningOf(view: View, change: Change): Happening | undefined {
  if (change.kind === 'task') return ofTask(view, change);
  const volume = volumeIn(change, 'after');
  const event = volume && volumeEvent(volumeIn(change, 'before'), volume);
  if (volume && event)
    return { kind: 'volume', name: volume.name, text: event.text, tone: event.action === 'move' ? 'busy' : 'bad' };
  const object = change.after ?? change.before;
  if (!object || ['resource', 'extension', 'cluster'].includes(change.kind)) return undefined;
  let words: Words | undefined;
  if (!change.before || !change.after) words = [change.after ? 'created' : 'removed', 'idle'];
  else if (change.kind === 'service') words = serviceWords(change.before, change.after);
  else if (change.kind === 'node') words = nodeWords(change.before, change.after);
  if (!words) return undefined;
  return {
    name: change.kind === 'node' ? nodeName(object as Node) : nameOf(object),
    text: change.kind === 'node' && !change.before ? 'joined' : words[0],
    tone: words[1],
    service: change.kind === 'service' ? change.id : undefined,
    node: change.kind === 'node' ? change.id : undefined,
  };
}

export class Timeline {
  #events: TimelineEvent[] = [];
  #sequence = 0;

  /** Entries that are replayed at start keep their own time. A removal records none, and takes `now`. */
  record(view: View, change: Change, now: number): void {
    const happening = happeningOf(view, change);
    if (happening)
      this.add({ kind: change.kind, ...happening, time: Math.round(toMillis(change.after?.meta?.updatedAt, now)) });
  }

  add(event: Omit<TimelineEvent, 'sequence'>): void {
    this.#events.push({ ...event, sequence: ++this.#sequence });
    if (this.#events.length >= 2 * TIMELINE_LENGTH) this.#events = this.#events.slice(TIMELINE_LENGTH);
  }

  /** Oldest first. */
  after(sequence: number): TimelineEvent[] {
    const count = Math.min(this.#sequence - sequence, TIMELINE_LENGTH);
    return count > 0 ? this.#events.slice(-count) : [];
  }
}
