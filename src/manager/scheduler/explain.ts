// Says in plain words why a service has not converged.

import { nameOf } from '../../api/objects.js';
import type {
  ExplainServiceResponse_Exclusion as Exclusion,
  ExplainServiceResponse,
  ExplainServiceResponse_Finding as Finding,
} from '../../api/starling.js';
import { type Node, type Service, type Task, TaskState } from '../../api/swarmkit.js';
import { formatDuration } from '../../api/time.js';
import { constraintsOf } from '../../model/constraints.js';
import { nextTick } from '../../model/cron.js';
import { policyOf } from '../../model/labels.js';
import { hasExited, mayRestart } from '../../model/restarts.js';
import { HELD, isPaused, isRollingOut } from '../../model/rollout.js';
import { createdAt, oldestFirst, recordOf } from '../../model/task-record.js';
import { isGlobal, isJob, isOfCurrentRun, isWanted, stateOf } from '../../model/tasks.js';
import { isServing } from '../orchestrator/replacement.js';
import { Demand, type Surroundings } from './demand.js';
import { takesNewTasks } from './filters.js';

const MAX_SLOTS_NAMED = 10;
const MAX_FINDINGS = 50;

interface Problem {
  readonly problem: string;
  readonly remedy?: string;
  readonly failed?: Task;
  readonly pending?: Task;
}

const hostnameOf = (node: Node): string => node.description?.hostname || node.id;

function finding({ problem, remedy = '', failed }: Problem, nodes: Exclusion[] = []): Finding {
  return { slots: [], count: 0, problem, remedy, failedTaskId: failed?.id ?? '', nodes };
}

export function explainService(surroundings: Surroundings, service: Service, now: number): ExplainServiceResponse {
  const { view } = surroundings;
  const slots = slotsOf(surroundings, service);
  const job = isJob(service.spec);
  const findings = new Map<string, Finding>();
  let good = 0;
  let givenUp = 0;
  for (const [name, tasks] of slots) {
    if (tasks.some((task) => (job ? stateOf(task) === TaskState.COMPLETE : isServing(view, task)))) good++;
    if (!tasks.some(isWanted)) givenUp++;
    const problem = problemOf(surroundings, tasks, now);
    if (!problem || (!findings.has(problem.problem) && findings.size >= MAX_FINDINGS)) continue;
    const known = findings.get(problem.problem) ?? finding(problem, exclusions(surroundings, problem.pending));
    findings.set(problem.problem, known);
    if (known.count++ < MAX_SLOTS_NAMED) known.slots.push(name);
  }

  const { replicated, replicatedJob, annotations } = service.spec ?? {};
  const { cron, cronTimezone = 'UTC' } = policyOf(annotations);
  const awaitsTick = cron !== undefined && !service.jobStatus?.lastExecution;
  const wanted = awaitsTick ? 0 : (replicated?.replicas ?? replicatedJob?.totalCompletions ?? slots.size);
  const all = [...serviceFindings(surroundings, service, slots.size, awaitsTick), ...findings.values()];
  const tick = cron && nextTick(cron, cronTimezone, now);
  const next = tick ? `, and the next run is at ${new Date(tick).toISOString()}` : '';
  const progress = job ? `${good} of ${wanted} tasks have completed` : `${good} of ${wanted} tasks are running`;
  return {
    converged: all.length === 0 && givenUp === 0 && good === wanted,
    summary: `${awaitsTick ? 'it has not run yet' : progress}${next}`,
    findings: all,
  };
}

/** The slots that are in use, by name. */
function slotsOf({ view }: Surroundings, service: Service): Map<string, readonly Task[]> {
  const byKey = new Map<string | number, Task[]>();
  for (const task of view.find('task', 'service', service.id)) {
    if (task.desiredState >= TaskState.REMOVE || (isJob(service.spec) && !isOfCurrentRun(service, task))) continue;
    const key = isGlobal(service.spec) ? task.nodeId : task.slot;
    if (!byKey.get(key)?.push(task)) byKey.set(key, [task]);
  }
  const named = [...byKey].flatMap(([key, unordered]): [string, readonly Task[]][] => {
    const tasks = oldestFirst(unordered);
    if (!tasks.some(isWanted) && mayRestart(tasks, tasks.at(-1) as Task)) return [];
    const node = typeof key === 'string' ? view.get('node', key) : undefined;
    return [[`${nameOf(service)}.${node ? hostnameOf(node) : key}`, tasks]];
  });
  const { compare } = new Intl.Collator('en', { numeric: true });
  return new Map(named.sort(([a], [b]) => compare(a, b)));
}

function endingOf({ status }: Task): string {
  const code = status?.container?.exitCode;
  if (status?.state === TaskState.COMPLETE) return 'exited with code 0';
  if (status?.state === TaskState.REJECTED) return `was rejected: ${status.err}`;
  if (status?.state !== TaskState.FAILED) return 'was stopped';
  return code ? `exited with code ${code}${status.err ? ` (${status.err})` : ''}` : `failed: ${status.err}`;
}

function problemOf({ view }: Surroundings, tasks: readonly Task[], now: number): Problem | undefined {
  const current = tasks.findLast(isWanted);
  const last = tasks.at(-1) as Task;
  const fix = 'fix what the error or the log shows, and update the service';
  if (!current) {
    const problem = `the last task ${endingOf(last)}, and the restart policy allows no other`;
    return { problem, remedy: `${fix}, or run it again with --force`, failed: hasExited(last) ? last : undefined };
  }
  const state = stateOf(current);
  const { err, message } = current.status ?? {};
  if (state === TaskState.COMPLETE && current.jobIteration) return undefined;
  if (state <= TaskState.PENDING) {
    return { problem: err || 'it waits for a node', pending: state === TaskState.PENDING ? current : undefined };
  }
  const { cause, streak = 0, startedAt = now, wait = 0 } = recordOf(current);
  const failed = hasExited(current) ? current : cause === 'restart' ? tasks.findLast(hasExited) : undefined;
  const looping = streak > 1 && now - startedAt < 10_000;
  if (state === TaskState.RUNNING && !(failed && looping)) {
    return isServing(view, current) ? undefined : { problem: 'its node is down', remedy: 'bring the node back' };
  }
  if (failed) {
    const delayed = current.desiredState === TaskState.READY && createdAt(current) + wait > now;
    const restart = delayed ? `restarts after ${formatDuration(wait)}` : 'is being restarted';
    return { problem: `the last task ${endingOf(failed)}, and the slot ${restart}`, remedy: fix, failed };
  }
  if (current.desiredState === TaskState.READY)
    return { problem: 'it waits for its restart delay, or for the old task to stop' };
  if (state === TaskState.STARTING) {
    return {
      problem: 'the container is starting, or has yet to pass its health check',
      remedy: "if this lasts, check the health check's command",
    };
  }
  return { problem: `the task is ${TaskState[state].toLowerCase()} on its node: ${err || message}` };
}

function exclusions(surroundings: Surroundings, task: Task | undefined): Exclusion[] {
  const demand = task && new Demand(surroundings, task);
  if (!demand || demand.waitsFor) return [];
  return [...surroundings.totals.nodes.values()].flatMap((usage) => {
    const { node } = usage;
    const refusal = task.nodeId && task.nodeId !== node.id ? undefined : demand.refusal(usage);
    if (!refusal) return [];
    const cause = `${refusal.filter.headline('this node').replace('node not', 'node is not')}: ${refusal.detail}`;
    return [{ nodeId: node.id, hostname: hostnameOf(node), cause, remedy: refusal.filter.remedy }];
  });
}

function serviceFindings({ view }: Surroundings, service: Service, slots: number, awaitsTick: boolean): Finding[] {
  const findings: Finding[] = [];
  const problem = service.updateStatus?.message ?? '';
  if (isRollingOut(service)) findings.push(finding({ problem }));
  if (isPaused(service)) {
    const held = problem.startsWith(HELD);
    const remedy = held
      ? 'swarmctl service promote, or swarmctl service abort'
      : 'update the service again, or roll it back';
    findings.push(finding({ problem, remedy }));
  }
  if (slots < (service.spec?.replicated?.replicas ?? 0)) {
    const remedy = 'more follow as these start and as nodes join';
    findings.push(finding({ problem: `only ${slots} tasks have been created`, remedy }));
  }
  if (isGlobal(service.spec) && slots === 0 && !awaitsTick) {
    const nodes = view.all('node').map((node) => {
      const unmet = constraintsOf(service.spec?.task?.placement).find((constraint) => !constraint.matches(node));
      const cause = takesNewTasks(node) ? `it does not meet ${unmet?.text}` : 'it is not available for new tasks';
      return { nodeId: node.id, hostname: hostnameOf(node), cause, remedy: '' };
    });
    findings.push(
      finding({ problem: 'no node is eligible', remedy: 'activate a node, or change the constraints' }, nodes),
    );
  }
  return findings;
}
