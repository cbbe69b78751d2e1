// Tables and `inspect` pages, laid out as SwarmKit's swarmctl does.
import { type Line, type Span, textOf, widthOf } from './text.js';

export function table(header: readonly string[], rows: readonly (readonly Span[])[], gap = 2): Line[] {
  return columns([header, header.map((title) => '-'.repeat(title.length)), ...rows], gap);
}

export function columns(rows: readonly (readonly Span[])[], gap = 2): Line[] {
  const widths: number[] = [];
  for (const row of rows) {
    for (const [i, cell] of row.entries()) widths[i] = Math.max(widths[i] ?? 0, widthOf(textOf(cell)));
  }
  return rows.map((row) => {
    const last = row.findLastIndex((cell) => textOf(cell) !== '');
    return row
      .slice(0, last + 1)
      .flatMap((cell, i) => (i === last ? [cell] : [cell, ' '.repeat((widths[i] ?? 0) - widthOf(textOf(cell)) + gap)]));
  });
}

/** A line as it is, or a label and its value. A label whose value is empty or absent is left out. */
export type Detail = string | readonly [label: string, value: string | number | boolean | undefined];

export function details(entries: readonly Detail[]): Line[] {
  const shown = entries.filter((entry) => typeof entry === 'string' || (entry[1] !== undefined && entry[1] !== ''));
  const width = Math.max(0, ...shown.map((entry) => (typeof entry === 'string' ? 0 : widthOf(entry[0])))) + 8;
  return shown.map((entry) =>
    typeof entry === 'string' ? entry : `${entry[0]}${' '.repeat(width - widthOf(entry[0]))}: ${entry[1]}`,
  );
}

/** A heading with its entries, or nothing if none has a value. */
export function section(heading: string, entries: readonly Detail[]): Detail[] {
  return details(entries).length > 0 ? [heading, ...entries] : [];
}

export function sortedEntries(map: Readonly<Record<string, string>> | undefined): [string, string][] {
  return Object.entries(map ?? {}).sort(([a], [b]) => (a < b ? -1 : 1));
}

export function mapDetails(map: Readonly<Record<string, string>> | undefined, indent: string): Detail[] {
  return sortedEntries(map).map(([key, value]) => (value === '' ? `${indent}${key}` : [`${indent}${key}`, value]));
}

export function pairsText(map: Readonly<Record<string, string>> | undefined): string {
  return sortedEntries(map)
    .map(([key, value]) => `${key}=${value}`)
    .join(' ');
}
