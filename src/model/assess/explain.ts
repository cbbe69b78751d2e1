// All that holds a service up, slot by slot.

import { nameOf } from '../../api/objects.js';
import {
  type Assessment,
  type ExplainServiceResponse_Exclusion as Exclusion,
  type ExplainServiceResponse,
  type ExplainServiceResponse_Finding as Finding,
  Assessment_State as State,
} from '../../api/starling.js';
import { type Service, type Task, TaskState } from '../../api/swarmkit.js';
import { constraintsOf } from '../constraints.js';
import { networksOf } from '../networks.js';
import { hostnameOf, takesNewTasks } from '../nodes.js';
import { portClashes } from '../ports.js';
import { isRollingOut } from '../rollout.js';
import { warningsOf } from '../spec/warnings.js';
import { isGlobal, stateOf } from '../tasks.js';
import type { View } from '../view.js';
import { assess, dataTroubles, isConverged, NO_ELIGIBLE_NODE } from './assess.js';
import { type SlotState, slotsOf } from './slots.js';
import { volumeWarnings } from './volumes.js';
import { summaryOf } from './words.js';

const MAX_SLOTS_NAMED = 10;
const MAX_FINDINGS = 50;

/** What keeps a pending task off each node, which only the scheduler knows. */
export type Excluder = (task: Task) => Exclusion[];

function finding(problem: string, remedy = '', failedTaskId = '', nodes: Exclusion[] = []): Finding {
  return { slots: [], count: 0, problem, remedy, failedTaskId, nodes };
}

export function explain(view: View, service: Service, now: number, exclude: Excluder): ExplainServiceResponse {
  const slots = slotsOf(view, service, now);
  const assessment = assess(view, service, now, slots);
  const ofSlots = slotFindings(view, service, slots, exclude);
  const networks = networksOf(service.spec).flatMap(({ target }) => view.get('network', target) ?? []);
  const warnings = warningsOf(service.spec, networks).map((warning) => finding(warning));
  const ofData = dataTroubles(view, service, now).filter(({ cause }) => cause !== assessment.cause);
  return {
    assessment,
    converged: isConverged(assessment),
    summary: summaryOf(assessment),
    findings: [
      ...serviceFindings(view, service, assessment, slots),
      ...ofSlots,
      ...ofData.map(({ cause, remedy }) => finding(cause, remedy)),
      ...warnings,
    ],
  };
}

/** Slots that are held up in the same way share a finding. */
function slotFindings(view: View, service: Service, slots: readonly SlotState[], exclude: Excluder): Finding[] {
  const named = slots.flatMap((slot) => {
    const node = typeof slot.key === 'string' ? view.get('node', slot.key) : undefined;
    return slot.problem ? [{ ...slot, name: `${nameOf(service)}.${node ? hostnameOf(node) : slot.key}` }] : [];
  });
  const { compare } = new Intl.Collator('en', { numeric: true });
  const findings = new Map<string, Finding>();
  for (const { name, problem = '', remedy, ended, task } of named.sort((a, b) => compare(a.name, b.name))) {
    if (!findings.has(problem) && findings.size >= MAX_FINDINGS) continue;
    const known =
      findings.get(problem) ??
      finding(problem, remedy, ended?.id, stateOf(task) === TaskState.PENDING ? exclude(task) : []);
    findings.set(problem, known);
    if (known.count++ < MAX_SLOTS_NAMED) known.slots.push(name);
  }
  return [...findings.values()];
}

function serviceFindings(view: View, service: Service, assessment: Assessment, slots: readonly SlotState[]): Finding[] {
  const { state, cause, remedy, failedTaskId, counts } = assessment;
  const findings: Finding[] = [];
  if (isRollingOut(service)) findings.push(finding(service.updateStatus?.message ?? ''));
  if (state === State.WAITING && isGlobal(service.spec) && counts?.desired === 0) {
    const nodes = view.all('node').map((node) => {
      const unmet = constraintsOf(service.spec?.task?.placement).find((constraint) => !constraint.matches(node));
      const why = takesNewTasks(node) ? `it does not meet ${unmet?.text}` : 'it is not available for new tasks';
      return { nodeId: node.id, hostname: hostnameOf(node), cause: why, remedy: '' };
    });
    findings.push(finding(NO_ELIGIBLE_NODE.cause, NO_ELIGIBLE_NODE.remedy, '', nodes));
  } else if (cause && !slots.some(({ problem }) => problem === cause)) {
    findings.push(finding(cause, remedy, failedTaskId));
  }
  for (const warning of volumeWarnings(view, slots).slice(0, MAX_FINDINGS)) {
    if (warning.cause !== cause) findings.push(finding(warning.cause, warning.remedy));
  }
  if (slots.length < (service.spec?.replicated?.replicas ?? 0)) {
    findings.push(
      finding(`only ${slots.length} tasks have been created`, 'more follow as these start and as nodes join'),
    );
  }
  return [
    ...findings,
    ...portClashes(view.all('node'), service).map(({ problem, remedy }) => finding(problem, remedy)),
  ];
}
