// Shows services converging, and ends when they have or cannot.
import { nameOf } from '../../api/objects.js';
import { type Service, TaskState } from '../../api/swarmkit.js';
import { formatDuration } from '../../api/time.js';
import { milliseconds } from '../../compose/notation/values.js';
import { stateOf } from '../../model/tasks.js';
import { systemClock } from '../../runtime/clock.js';
import { follow, type Interest } from '../changes.js';
import { type Flag, flag } from '../command.js';
import type { Context } from '../context.js';
import { CliError, Exit } from '../errors.js';
import type { Flags } from '../flags.js';
import { list } from '../lookup.js';
import { columns } from '../output/layout.js';
import { LiveLines } from '../output/live.js';
import { type Line, type Span, type Tone, toned } from '../output/text.js';
import { wordOf } from '../output/units.js';
import { inOrder } from '../task/table.js';
import { type Assessment, assess } from './convergence.js';
import { withCounts } from './status.js';

export const WAIT_FLAGS: readonly Flag[] = [
  flag('-d, --detach', 'return at once (default unless the output is a terminal)'),
  flag('--wait', 'show progress until it is done, in a script too'),
  flag('--timeout <duration>', 'wait, but fail after this long'),
];

export interface Waiting {
  readonly timeoutMs: number;
}

/** Read it before the write, so that a bad flag changes nothing. Undefined if the command returns at once. */
export function waitingFrom(context: Context, flags: Flags): Waiting | undefined {
  const timeoutMs = flags.parsed('timeout', milliseconds);
  const unasked = context.interactive || timeoutMs !== undefined;
  const waits = flags.has('detach') ? !flags.on('detach') : flags.has('wait') ? flags.on('wait') : unasked;
  return waits ? { timeoutMs: timeoutMs || Number.POSITIVE_INFINITY } : undefined;
}

/** When to look again with no change: at the deadline, which no timer may be set beyond. */
export const untilDeadline = (deadline: number): number =>
  Math.min(Math.max(0, deadline - systemClock.monotonic()), 2 ** 30);

export function bar(done: number, total: number): string {
  const filled = total === 0 ? 20 : Math.min(20, Math.floor((20 * done) / total));
  return `[${'='.repeat(filled)}${' '.repeat(20 - filled)}]`;
}

interface Tracked extends Assessment {
  readonly name: string;
  /** When it entered its state. */
  readonly since: number;
}

const TONES: Record<Assessment['state'], Tone> = { working: 'warn', converged: 'good', held: 'dim', failed: 'bad' };
const MAX_TASK_LINES = 8;

export async function showProgress(
  context: Context,
  written: readonly Service[],
  waiting: Waiting | undefined,
  leaving: ReadonlySet<string> = new Set(),
): Promise<void> {
  if (!waiting || written.length === 0) return;
  const deadline = systemClock.monotonic() + waiting.timeoutMs;
  const ids = written.map(({ id }) => id);
  const interests = ids.flatMap((id): Interest[] => [
    { kind: 'service', by: { id } },
    { kind: 'task', by: { serviceId: id } },
  ]);
  const live = new LiveLines(context);
  const tracked = new Map<string, Tracked>();
  const left = (each: Tracked): number =>
    each.state === 'working' ? Number.POSITIVE_INFINITY : each.since + each.settleMs - systemClock.monotonic();

  await follow(context, interests, async () => {
    const [counted, tasks] = await Promise.all([
      list(context, 'service', { idPrefixes: ids }).then((services) => withCounts(context, services)),
      list(context, 'task', { serviceIds: ids, upToDate: true }),
    ]);
    for (const each of written) {
      const found = counted.find(({ service }) => service.id === each.id);
      if (!found) throw new CliError(`service ${nameOf(each)} was removed`, Exit.NotConverged);
      const now = assess({
        ...found,
        written: each,
        leaving,
        tasks: tasks.filter(({ serviceId }) => serviceId === each.id),
      });
      const before = tracked.get(each.id);
      const since = before?.state === now.state ? before.since : systemClock.monotonic();
      // A rollback takes the failed tasks out of sight, and their error is why it happened.
      tracked.set(each.id, {
        ...now,
        name: nameOf(each),
        since,
        problem: now.problem || (now.state === 'converged' ? '' : (before?.problem ?? '')),
      });
    }
    const all = [...tracked.values()];
    const unsettled = all.filter((each) => left(each) > 0);
    live.draw(display(all, unsettled, context.interactive));
    const failed = all.find((each) => each.state === 'failed' && !unsettled.includes(each));
    if (failed) throw new CliError(`service ${failed.name}: ${failed.note}${cause(failed)}`, Exit.NotConverged);
    const late = unsettled.find(({ state }) => state !== 'converged');
    if (unsettled.length === 0) return 'done';
    if (untilDeadline(deadline) > 0)
      return { againInMs: Math.max(0, Math.min(untilDeadline(deadline), ...unsettled.map(left))) };
    if (!late) return 'done';
    throw new CliError(
      `service ${late.name} has not converged after ${formatDuration(waiting.timeoutMs)}${cause(late)}`,
      Exit.NotConverged,
    );
  });
}

const cause = ({ problem }: Tracked): string => (problem ? ` (${problem})` : '');

function display(all: readonly Tracked[], unsettled: readonly Tracked[], interactive: boolean): Line[] {
  const summary = columns(
    all.map((each): Span[] => {
      const settling = unsettled.includes(each) && each.state !== 'working';
      const note = !settling
        ? each.note
        : each.state === 'converged'
          ? `verifying for ${formatDuration(each.settleMs)}`
          : '';
      const tone = settling ? 'warn' : TONES[each.state];
      return [
        each.name,
        ...(interactive ? [toned(bar(each.done, each.total), tone)] : []),
        `${each.done}/${each.total}`,
        toned(note, tone),
      ];
    }),
  );
  return all.flatMap((each, i) => {
    const shown = interactive && all.length === 1 ? inOrder(each.pending).slice(0, MAX_TASK_LINES) : [];
    const tasks = shown.map((task) => [
      '',
      `${each.name}.${task.slot || task.nodeId}`,
      toned(wordOf(TaskState[stateOf(task)]), 'dim'),
    ]);
    const problem = each.problem && each.state !== 'converged' ? wrap(each.problem, interactive) : [];
    return [summary[i] ?? '', ...columns(tasks), ...problem.map((line) => toned(`  ${line}`, 'bad'))];
  });
}

/** A live display cuts long lines off, and the end of an error is what matters. */
const wrap = (text: string, interactive: boolean): string[] =>
  interactive ? (text.match(/\S.{0,73}(?=\s|$)|\S{74}/g) ?? []) : [text];
