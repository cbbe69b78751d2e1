// How scenarios show the cluster.
import { nameOf } from '../../../src/api/objects.js';
import { TaskState, UpdateStatus_UpdateState } from '../../../src/api/swarmkit.js';
import { formatDuration, toMillis } from '../../../src/api/time.js';
import { stateName, titleOf } from '../../../src/model/assess/words.js';
import { createdAt, oldestFirst, recordOf } from '../../../src/model/task-record.js';
import { hasEnded, isOfCurrentRun, isWanted, occupiesNode, stateOf } from '../../../src/model/tasks.js';
import { tagOf } from './world.js';

const { compare } = new Intl.Collator('en', { numeric: true });

export function slotName(view, task) {
  const { global, globalJob } = view.get('service', task.serviceId)?.spec ?? {};
  const byNode = global || globalJob || (task.slot === 0 && !task.jobIteration);
  return `${task.serviceAnnotations.name}.${byNode ? task.nodeId : task.slot}`;
}

export function allTasks(view) {
  const tasks = view.all('task').filter(({ serviceId }) => serviceId);
  return oldestFirst(tasks).toSorted((a, b) => compare(slotName(view, a), slotName(view, b)));
}

/** Leaves out the tag v1 and a job's run 0, with which everything starts. */
export function describe(view, task) {
  const run = task.jobIteration?.index ? `run-${task.jobIteration.index}` : '';
  const words = [slotName(view, task), task.nodeId || '-', tagOf(task) === 'v1' ? '' : tagOf(task), run];
  return words.filter(Boolean).join(' ');
}

function remark({ clock }, task) {
  if (hasEnded(task)) return '';
  if (!isWanted(task)) return 'told to stop';
  if (task.status.err) return task.status.err;
  const wait = createdAt(task) + (recordOf(task).wait ?? 0) - clock.now();
  if (task.desiredState === TaskState.READY) return wait > 0 ? `starts in ${formatDuration(wait)}` : 'held';
  const named = task.assignedGenericResources.flatMap(({ namedResourceSpec }) => namedResourceSpec?.value ?? []);
  return [...named, ...task.volumes.map(({ id }) => id)].join(', ');
}

function taskLine(world, task) {
  const line = `${describe(world.view, task)} ${TaskState[stateOf(task)].toLowerCase()}`;
  return remark(world, task) ? `${line} (${remark(world, task)})` : line;
}

function updateLines({ view }) {
  return view.all('service').flatMap((service) => {
    const { state, message } = service.updateStatus ?? {};
    return message ? [`${nameOf(service)} ${UpdateStatus_UpdateState[state].toLowerCase()}: ${message}`] : [];
  });
}

/** Tasks that are wanted or have yet to end, the last of each slot that has no other, and each update's status. */
export function present(world) {
  const { view } = world;
  const tasks = allTasks(view).filter((task) => {
    const service = view.get('service', task.serviceId);
    return !hasEnded(task) || !task.jobIteration || (service && isOfCurrentRun(service, task));
  });
  const isLive = (task) => isWanted(task) || !hasEnded(task);
  const shown = tasks.filter((task) => {
    const slot = tasks.filter((other) => slotName(view, other) === slotName(view, task));
    return isLive(task) || (!slot.some(isLive) && task === slot.at(-1));
  });
  return [...shown.map((task) => taskLine(world, task)), ...updateLines(world)];
}

export function history(world) {
  return allTasks(world.view).map((task) => taskLine(world, task));
}

export function counts({ view }) {
  return view.all('service').map((service) => {
    const tasks = view.find('task', 'service', service.id).filter(isWanted);
    const nodes = tasks.map((task) => (occupiesNode(task) ? task.nodeId : 'waiting')).sort(compare);
    const tally = [...new Set(nodes)].map((id) => `${id}=${nodes.filter((other) => other === id).length}`);
    return `${nameOf(service)} ${tally.join(' ') || 'none'}`;
  });
}

export function assessment(view, assessed) {
  const { serviceId, state, needsAttention, cause, counts, job } = assessed;
  const head = `${nameOf(view.get('service', serviceId))} ${stateName(state)} ${counts.ready}/${counts.desired}`;
  const times = ['lastSuccess', 'lastFailure', 'nextRun'].flatMap((field) =>
    job?.[field] ? `${field} ${new Date(toMillis(job[field])).toISOString().slice(11, 19)}` : [],
  );
  return [
    `${head} "${titleOf(assessed)}"${needsAttention ? ' needs attention' : ''}`,
    ...(cause ? [`  cause: ${cause}`] : []),
    ...(times.length > 0 ? [`  ${times.join(', ')}`] : []),
  ];
}

export function explanation({ converged, summary, findings }) {
  return [
    `${converged ? 'converged' : 'not converged'}: ${summary}`,
    ...findings.flatMap(({ slots, problem, remedy, failedTaskId, nodes }) => [
      `${slots.join(' ') || 'service'}: ${problem}`,
      ...(remedy ? [`  fix: ${remedy}`] : []),
      ...(failedTaskId ? [`  log: ${failedTaskId}`] : []),
      ...nodes.map((node) => `  ${node.hostname}: ${node.cause}${node.remedy ? `; fix: ${node.remedy}` : ''}`),
    ]),
  ];
}
