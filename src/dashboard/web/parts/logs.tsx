import type { JSX, TargetedEvent } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import type { LogLine } from '../../protocol.js';
import { follow, messageOf } from '../api.js';
import type { Cluster } from '../cluster.js';
import { clockTime, matches, sentence } from '../format.js';
import { Empty, useFilter } from './basics.js';

const KEPT_LINES = 1000;
const RETRY_MS = 2000;
const DRAW_MS = 150;
// biome-ignore lint/suspicious/noControlCharactersInRegex: these are a terminal's colour codes
const COLOURS = /\u001b\[[\d;]*m/g;

type Line = LogLine & { readonly key: number };

/** Each new stream starts with the latest lines again, and so replaces those of the last. */
function useLines(serviceId: string): { lines: readonly Line[]; problem?: string } {
  const [state, setState] = useState<{ lines: readonly Line[]; problem?: string }>({ lines: [] });
  const [attempt, setAttempt] = useState(0);
  useEffect(() => {
    const life = new AbortController();
    let lines: Line[] = [];
    let key = 0;
    let problem = 'the stream ended';
    let timer: number | undefined;
    const draw = (): void => {
      timer = undefined;
      setState({ lines: lines.sort((a, b) => a.time - b.time) });
    };
    const take = (batch: LogLine[] | { error: string }): void => {
      if (!Array.isArray(batch)) problem = batch.error;
      else lines = [...lines, ...batch.map((line) => ({ ...line, key: key++ }))].slice(-KEPT_LINES);
      timer ??= setTimeout(draw, DRAW_MS);
    };
    const again = (): void => setAttempt(attempt + 1);
    document.addEventListener('visibilitychange', again, { signal: life.signal });
    if (!document.hidden) {
      timer = setTimeout(draw, RETRY_MS);
      void follow(`services/${serviceId}/logs`, life.signal, (batch: LogLine[]) => {
        if (key === 0) timer = void clearTimeout(timer);
        take(batch);
      })
        .then(() => problem, messageOf)
        .then((why) => {
          if (life.signal.aborted) return;
          clearTimeout(timer);
          setState((old) => ({ lines: lines.length > 0 ? lines : old.lines, problem: why }));
          timer = setTimeout(again, RETRY_MS);
        });
    }
    return () => {
      life.abort();
      clearTimeout(timer);
    };
  }, [serviceId, attempt]);
  return state;
}

export function Logs({ cluster, serviceId }: { readonly cluster: Cluster; readonly serviceId: string }): JSX.Element {
  const { lines, problem } = useLines(serviceId);
  const [query, filterBox] = useFilter('lines');
  const box = useRef<HTMLDivElement>(null);
  const [following, setFollowing] = useState(true);
  useLayoutEffect(() => {
    if (following) box.current?.scrollTo(0, box.current.scrollHeight);
  }, [lines, following]);
  const sourceOf = ({ task }: Line): string => {
    const row = cluster.tasks.get(task);
    return row ? cluster.taskName(row) : task.slice(0, 12);
  };
  const shown = lines.filter((line) => matches(query, line.text, sourceOf(line)));
  const onScroll = ({
    currentTarget: { scrollHeight, scrollTop, clientHeight },
  }: TargetedEvent<HTMLDivElement>): void => setFollowing(scrollHeight - scrollTop - clientHeight < 24);
  return (
    <>
      <div class="strip">
        {filterBox}
        <span class={problem ? 'error' : 'muted'}>
          {problem ? `${sentence(problem)}. Trying again…` : following ? 'Following' : 'Scroll to the end to follow'}
        </span>
      </div>
      {/* biome-ignore lint/a11y/noNoninteractiveTabindex: the keyboard must be able to scroll it */}
      <div class="log" role="log" aria-live="off" aria-label="Log" tabIndex={0} ref={box} onScroll={onScroll}>
        {shown.length === 0 && <Empty>No lines yet.</Empty>}
        {shown.map((line) => (
          <div key={line.key} class={line.stderr ? 'stderr' : undefined}>
            <time>{clockTime(line.time)}</time> <b>{sourceOf(line)}</b> {line.text.replace(COLOURS, '')}
          </div>
        ))}
      </div>
    </>
  );
}
