// Asks the leader how services are doing.
import { Code, hasCode } from '../../api/errors.js';
import {
  Assessment,
  JobRuns_Outcome as Outcome,
  Rollout_Phase as Phase,
  SchedulingDefinition,
  Assessment_State as State,
} from '../../api/starling.js';
import { stateName, titleOf } from '../../model/assess/words.js';
import type { Context } from '../context.js';
import type { Tone } from '../output/text.js';

/** A stock or an older leader does not know the call, or knows no rule that allows it. */
export function orIfUnserved<T>(call: Promise<T>, instead: () => Promise<T>): Promise<T> {
  return call.catch((error: unknown) =>
    hasCode(error, Code.Unimplemented, Code.PermissionDenied) ? instead() : Promise.reject(error),
  );
}

/** A service that is gone has the state UNKNOWN. */
export async function assessmentsOf(context: Context, serviceIds: string[]): Promise<(id: string) => Assessment> {
  const { assessments } =
    serviceIds.length === 0
      ? { assessments: [] }
      : await orIfUnserved(context.client(SchedulingDefinition).assessServices({ serviceIds }), async () =>
          (await import('./assess-locally.js')).assessLocally(context, serviceIds),
        );
  const byId = new Map(assessments.map((each) => [each.serviceId, each]));
  return (serviceId) => byId.get(serviceId) ?? Assessment.create({ serviceId });
}

export function toneOf({ state, needsAttention }: Assessment): Tone {
  if (state === State.FAILED || state === State.CRASH_LOOPING) return 'bad';
  return needsAttention || state === State.PROGRESSING || state === State.WAITING ? 'warn' : 'good';
}

/** With names in place of numbers, for `toJson`. */
export function named(assessment: Assessment): object {
  const { state, rollout, job } = assessment;
  return {
    ...assessment,
    state: stateName(state),
    title: titleOf(assessment),
    rollout: rollout && { ...rollout, phase: Phase[rollout.phase] },
    job: job && { ...job, outcome: Outcome[job.outcome] },
  };
}
