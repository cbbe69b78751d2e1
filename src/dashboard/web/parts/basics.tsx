// The small pieces that every page is made of.
import type { ComponentChildren, CSSProperties, JSX } from 'preact';
import { useState } from 'preact/hooks';
import type { Tone } from '../../protocol.js';
import { number } from '../format.js';

type Children = { readonly children?: ComponentChildren };

/** Each tone has its own shape, so that none is told by colour alone. */
const GLYPHS: Readonly<Record<Tone, string>> = {
  good: 'M4.5 8.3l2.4 2.4 4.6-5',
  busy: 'M8 4.5V8l2.3 1.6',
  held: 'M6.2 5.2v5.6M9.8 5.2v5.6',
  bad: 'M8 4.4v4.3M8 11.3v.2',
  idle: 'M5.2 8h5.6',
};

export function Glyph({ tone }: { readonly tone: Tone }): JSX.Element {
  return (
    <svg class={`glyph ${tone}`} viewBox="0 0 16 16" aria-hidden="true">
      <circle cx="8" cy="8" r="8" />
      <path d={GLYPHS[tone]} />
    </svg>
  );
}

export function Status({ tone, children }: { readonly tone: Tone } & Children): JSX.Element {
  return (
    <span class={`status ${tone}`}>
      <Glyph tone={tone} />
      {children}
    </span>
  );
}

const width = (fraction: number): CSSProperties => ({ width: `${Math.min(Math.max(fraction || 0, 0), 1) * 100}%` });

/** The figures are always written beside it. */
export function Bar({
  fraction,
  tone = 'accent',
}: {
  readonly fraction: number;
  readonly tone?: Tone | 'accent' | 'reserved';
}): JSX.Element {
  return (
    <span class={`bar ${tone}`} aria-hidden="true">
      <span style={width(fraction)} />
    </span>
  );
}

export const percent = (fraction: number | undefined): string =>
  fraction === undefined ? '–' : `${Math.round(Math.max(fraction || 0, 0) * 100)}%`;

export function Meter(props: {
  readonly label: string;
  readonly used: number | undefined;
  readonly reserved: number;
}): JSX.Element {
  return (
    <div class="meter">
      <span>{props.label}</span>
      <span class="muted">
        <b>{percent(props.used)}</b> used · {percent(props.reserved)} reserved
      </span>
      <Bar fraction={props.used ?? 0} tone={(props.used ?? 0) > 0.9 ? 'held' : 'accent'} />
      <Bar fraction={props.reserved} tone="reserved" />
    </div>
  );
}

export function Heading({
  title,
  note,
  children,
}: { readonly title: string; readonly note?: ComponentChildren } & Children): JSX.Element {
  return (
    <header class="heading">
      <div>
        <h1 tabIndex={-1}>{title}</h1>
        {note && <p class="note">{note}</p>}
      </div>
      <div class="tools">{children}</div>
    </header>
  );
}

export function Panel({
  title,
  aside,
  children,
}: { readonly title: string; readonly aside?: ComponentChildren } & Children): JSX.Element {
  return (
    <section class="panel" aria-label={title}>
      <header>
        <h2>{title}</h2>
        {aside}
      </header>
      {children}
    </section>
  );
}

export const Empty = ({ children }: Children): JSX.Element => <p class="empty">{children}</p>;

/** Pairs with no value are left out. */
export function Facts({ pairs }: { readonly pairs: readonly (readonly [string, ComponentChildren])[] }): JSX.Element {
  return (
    <dl class="facts">
      {pairs
        .filter(([, value]) => value)
        .map(([name, value]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </div>
        ))}
    </dl>
  );
}

export const tags = (texts: readonly string[]): JSX.Element[] | undefined =>
  texts.length > 0
    ? texts.map((text) => (
        <span class="tag" key={text}>
          {text}
        </span>
      ))
    : undefined;

export const labelTags = (labels: Readonly<Record<string, string>>): JSX.Element[] | undefined =>
  tags(Object.entries(labels).map(([key, value]) => (value ? `${key}=${value}` : key)));

export function useFilter(what: string): [query: string, box: JSX.Element] {
  const [query, setQuery] = useState('');
  const label = `Filter ${what}`;
  return [
    query.trim(),
    <input
      key="filter"
      type="search"
      aria-label={label}
      placeholder={`${label}  /`}
      value={query}
      onInput={(event) => setQuery(event.currentTarget.value)}
    />,
  ];
}

/** Only one page of a list is ever drawn, which keeps a cluster of any size smooth. */
export function usePage<T>(items: readonly T[], size: number): [shown: T[], pager: JSX.Element | false] {
  const [wanted, setPage] = useState(0);
  const page = Math.max(0, Math.min(wanted, Math.ceil(items.length / size) - 1));
  const [first, end] = [page * size, Math.min((page + 1) * size, items.length)];
  const pager = items.length > size && (
    <nav class="pager" aria-label="Pages">
      <span class="muted">
        {number(first + 1)}–{number(end)} of {number(items.length)}
      </span>
      <button type="button" aria-disabled={page === 0} onClick={() => setPage(page - 1)}>
        Previous
      </button>
      <button type="button" aria-disabled={end === items.length} onClick={() => setPage(page + 1)}>
        Next
      </button>
    </nav>
  );
  return [items.slice(first, end), pager];
}
