// A job's runs in words.
import type { JobRow } from '../../protocol.js';
import { sentence, span } from '../format.js';

/** What a change of its spec does to a job. */
export const whenJobRuns = ({ nextRun }: JobRow): string =>
  nextRun
    ? 'The job will run with that spec at its next scheduled time.'
    : 'The job will run again at once, with that spec.';

export function jobFacts(job: JobRow, now: number): [name: string, value: string | undefined][] {
  const ago = (time: number | undefined): string | undefined => (time ? `${span(now - time)} ago` : undefined);
  const started = job.startedAt ? `, started ${ago(job.startedAt)}` : '';
  return [
    ['Last run', job.outcome === 'none' ? 'It has not run yet' : `${sentence(job.outcome)}${started}`],
    ['Last success', ago(job.lastSuccess)],
    ['Last failure', ago(job.lastFailure)],
    ['Next run', job.overdue ? 'Overdue' : job.nextRun ? `In ${span(job.nextRun - now)}` : undefined],
  ];
}
