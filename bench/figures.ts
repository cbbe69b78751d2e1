export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** A size from the text of /proc/PID/status. */
export const megabytesIn = (status, field) => Number(new RegExp(`${field}:\\s+(\\d+)`).exec(status)[1]) / 1024;

export const rounded = (value) => Number(value.toPrecision(3)).toLocaleString('en');

/** The median, and the range where there are several. */
export function summary(values, unit) {
  const spread = values.length > 1 ? ` (${rounded(Math.min(...values))} to ${rounded(Math.max(...values))})` : '';
  return values.length > 0 ? `${rounded(median(values))} ${unit}${spread}` : '';
}

export function printTable(heading, rows) {
  for (const row of [heading, heading.map(() => '---'), ...rows]) console.log(`| ${row.join(' | ')} |`);
}
