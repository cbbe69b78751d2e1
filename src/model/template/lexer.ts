// Splits a Go template into text and actions. As in Go, strings are bytes: here, one latin1 character each.

export class TemplateError extends Error {
  override readonly name = 'TemplateError';

  constructor(line: number, reason: string) {
    super(`template: line ${line}: ${reason}`);
  }
}

export const toBytes = (text: string): string => Buffer.from(text).toString('latin1');
export const fromBytes = (bytes: string): string => Buffer.from(bytes, 'latin1').toString();

export interface Token {
  readonly kind: 'field' | 'variable' | 'word' | 'string' | 'number' | 'symbol';
  readonly text: string;
  /** Whether it follows the token before it with no space, as the field does in `(x).Name`. */
  readonly joined: boolean;
}

export interface Action {
  readonly line: number;
  readonly tokens: readonly Token[];
}

const SPACE = ' \t\r\n';
const TOKENS: readonly [Token['kind'], RegExp][] = [
  ['number', /[+-]?(?:0|[1-9]\d{0,14})(?![\w.])/y],
  ['field', /\.[A-Za-z_]\w*/y],
  ['variable', /\$\w*/y],
  ['word', /[A-Za-z_]\w*/y],
  ['symbol', /:=|[=|(),.]/y],
];
const ESCAPES: Readonly<Record<string, string>> = {
  a: '\x07',
  b: '\b',
  f: '\f',
  n: '\n',
  r: '\r',
  t: '\t',
  v: '\v',
  '\\': '\\',
  '"': '"',
};
const NUMERIC_ESCAPE = /x[\da-fA-F]{2}|[0-3][0-7]{2}|u[\da-fA-F]{4}|U00(?:0[\da-fA-F]|10)[\da-fA-F]{4}/y;

export function lex(source: string): (string | Action)[] {
  return new Lexer(source).pieces();
}

class Lexer {
  #at = 0;
  #line = 1;
  #counted = 0;

  constructor(private readonly source: string) {}

  pieces(): (string | Action)[] {
    const { source } = this;
    const pieces: (string | Action)[] = [];
    for (let open = source.indexOf('{{'); open >= 0; open = source.indexOf('{{', this.#at)) {
      const trims = source[open + 2] === '-' && this.#isSpace(open + 3);
      let end = open;
      while (trims && end > this.#at && this.#isSpace(end - 1)) end--;
      if (end > this.#at) pieces.push(source.slice(this.#at, end));
      for (; this.#counted < open; this.#counted++) if (source[this.#counted] === '\n') this.#line++;
      this.#at = open + (trims ? 4 : 2);
      if (source.startsWith('/*', this.#at)) this.#comment();
      else pieces.push({ line: this.#line, tokens: this.#tokens() });
    }
    if (this.#at < source.length) pieces.push(source.slice(this.#at));
    return pieces;
  }

  #comment(): void {
    const end = this.source.indexOf('*/', this.#at + 2);
    if (end < 0) this.#fail('unclosed comment');
    this.#at = end + 2;
    if (!this.#closes()) this.#fail('a comment must end at the closing }}');
  }

  #tokens(): Token[] {
    const tokens: Token[] = [];
    let joined = false;
    while (!this.#closes()) {
      if (this.#at >= this.source.length) this.#fail('unclosed action: }} is missing');
      const space = this.#isSpace(this.#at);
      if (space) this.#at++;
      else tokens.push({ ...this.#token(), joined });
      joined = !space;
    }
    return tokens;
  }

  #closes(): boolean {
    const trims = this.#isSpace(this.#at) && this.source.startsWith('-}}', this.#at + 1);
    if (!trims && !this.source.startsWith('}}', this.#at)) return false;
    this.#at += trims ? 4 : 2;
    while (trims && this.#isSpace(this.#at)) this.#at++;
    return true;
  }

  #token(): Omit<Token, 'joined'> {
    const first = this.source[this.#at] as string;
    if (first === '"') return { kind: 'string', text: this.#quoted() };
    if (first === '`') return { kind: 'string', text: this.#raw() };
    for (const [kind, pattern] of TOKENS) {
      const text = this.#match(pattern);
      if (text !== undefined) return { kind, text };
    }
    if (/\d/.test(first)) this.#fail('only whole decimal numbers are supported');
    return this.#fail(`unexpected ${JSON.stringify(first)} in an action`);
  }

  #raw(): string {
    const end = this.source.indexOf('`', this.#at + 1);
    if (end < 0) this.#fail('unterminated raw quoted string');
    const text = this.source.slice(this.#at + 1, end);
    this.#at = end + 1;
    return text.replaceAll('\r', '');
  }

  #quoted(): string {
    let text = '';
    for (this.#at++; ; ) {
      const char = this.source[this.#at++];
      if (char === undefined || char === '\n') this.#fail('unterminated quoted string');
      if (char === '"') return text;
      text += char === '\\' ? this.#escape() : char;
    }
  }

  #escape(): string {
    const numeric = this.#match(NUMERIC_ESCAPE);
    if (numeric === undefined) return ESCAPES[this.source[this.#at++] ?? ''] ?? this.#fail('bad escape in a string');
    if (/^\d/.test(numeric)) return String.fromCharCode(Number.parseInt(numeric, 8));
    const char = String.fromCodePoint(Number.parseInt(numeric.slice(1), 16));
    return numeric.startsWith('x') ? char : toBytes(char);
  }

  #match(pattern: RegExp): string | undefined {
    pattern.lastIndex = this.#at;
    const text = pattern.exec(this.source)?.[0];
    this.#at += text?.length ?? 0;
    return text;
  }

  #isSpace(index: number): boolean {
    return SPACE.includes(this.source[index] ?? 'x');
  }

  #fail(reason: string): never {
    throw new TemplateError(this.#line, reason);
  }
}
