// Each service's assessment as gauges. Only the leader gives them, so that no service is counted twice.
import type { Gauge } from 'prom-client';
import { nameOf } from '../../api/objects.js';
import { toMillis } from '../../api/time.js';
import { assess } from '../../model/assess/assess.js';
import { serviceStatus } from '../../model/assess/counts.js';
import { stateName } from '../../model/assess/words.js';
import type { View } from '../../model/view.js';
import type { Clock } from '../../runtime/clock.js';
import { forEachSliced } from '../../runtime/waiting.js';

export type NewGauge = (name: string, help: string, ...labelNames: string[]) => Gauge;

export async function describeServices(clock: Clock, gauge: NewGauge, view: View): Promise<void> {
  const desired = gauge('starling_service_desired_tasks', 'Tasks that a service wants', 'service');
  const running = gauge('starling_service_running_tasks', 'Tasks that a service has running', 'service');
  const state = gauge('starling_service_state', 'The state that a service is in', 'service', 'state');
  const attention = gauge('starling_service_needs_attention', 'Whether a person should look at a service', 'service');
  const success = gauge('starling_job_last_success_seconds', 'When a job last succeeded, or 0', 'service');
  const failure = gauge('starling_job_last_failure_seconds', 'When a job last failed, or 0', 'service');
  const next = gauge('starling_job_next_run_seconds', 'When a job with a schedule runs next', 'service');
  const overdue = gauge('starling_job_overdue', 'Whether a run is kept waiting by the one before it', 'service');
  await forEachSliced(clock, view.all('service'), ({ id }) => {
    // The store moves on between slices, and a service must be judged beside its present tasks.
    const service = view.get('service', id);
    if (!service) return;
    const labels = { service: nameOf(service) };
    const { desiredTasks, runningTasks } = serviceStatus(view, id);
    const assessment = assess(view, service, clock.now());
    desired.set(labels, desiredTasks);
    running.set(labels, runningTasks);
    state.set({ ...labels, state: stateName(assessment.state) }, 1);
    attention.set(labels, Number(assessment.needsAttention));
    const { job } = assessment;
    if (!job) return;
    success.set(labels, toMillis(job.lastSuccess) / 1000);
    failure.set(labels, toMillis(job.lastFailure) / 1000);
    overdue.set(labels, Number(job.overdue));
    if (job.nextRun) next.set(labels, toMillis(job.nextRun) / 1000);
  });
}
