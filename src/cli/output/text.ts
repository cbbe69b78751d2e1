// Lines of output. Colour is kept apart from text, so that whatever users wrote can be escaped on its way out.

const TONES = { good: 32, warn: 33, bad: 31, dim: 2, bold: 1 } as const;

export type Tone = keyof typeof TONES;
export type Span = string | { readonly text: string; readonly tone: Tone };
export type Line = Span | Span[];

/** Control characters, and the marks that reorder text. */
export const UNSAFE = /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

const NAMED: Readonly<Record<string, string>> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

/** Makes text safe for a terminal, and keeps it to one line. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (char) => {
    const code = char.charCodeAt(0);
    return NAMED[char] ?? (code < 0x100 ? `\\x${hex(code, 2)}` : `\\u${hex(code, 4)}`);
  });
}

export const hex = (code: number, digits: number): string => code.toString(16).padStart(digits, '0');

// biome-ignore lint/suspicious/noControlCharactersInRegex: these are what it must let through
const HARMLESS = /(\x1b\[[\d;]*m|\r?\n|\t)/;

/** For logs and files on a terminal: keeps line ends, tabs and colours, and escapes what could move or command it. */
export function printableBlock(text: string): string {
  const parts = text.split(HARMLESS).map((part, i) => (i % 2 ? part : printable(part)));
  const safe = parts.join('');
  return safe.includes('\x1b') ? safe.replace(/\r?\n$|$/, '\x1b[0m$&') : safe;
}

export const toned = (text: string, tone: Tone | undefined): Span => (tone ? { text, tone } : text);
export const textOf = (span: Span): string => (typeof span === 'string' ? span : span.text);

/** The columns that text takes once it is printable. */
export function widthOf(text: string): number {
  if (/^[ -~]*$/.test(text)) return text.length;
  const shown = printable(text).replace(/\p{M}/gu, '');
  // Here, since the pattern is slow to build and most text is ASCII.
  const wide = /[\p{Script=Han}\p{Script=Hangul}\p{Emoji_Presentation}\u3000-\u30ff\uff01-\uff60]/gu;
  return [...shown].length + (shown.match(wide)?.length ?? 0);
}

/** Escapes and colours a line, and cuts it off at `maxWidth`. */
export function render(line: Line, colour: boolean, maxWidth?: number): string {
  let room = maxWidth ?? 0;
  let output = '';
  for (const span of Array.isArray(line) ? line : [line]) {
    let text = printable(textOf(span));
    if (maxWidth !== undefined) {
      text = fit(text, room);
      room -= widthOf(text);
    }
    output += colour && typeof span !== 'string' && text ? `\x1b[${TONES[span.tone]}m${text}\x1b[0m` : text;
  }
  return output;
}

function fit(text: string, room: number): string {
  if (widthOf(text) <= room) return text;
  if (room <= 0) return '';
  const chars = [...text].slice(0, room - 1);
  while (widthOf(chars.join('')) >= room) chars.pop();
  return `${chars.join('')}…`;
}
