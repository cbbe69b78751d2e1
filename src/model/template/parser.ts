// Builds a template's syntax tree, and refuses what we do not support.
import { type Action, lex, TemplateError, type Token } from './lexer.js';

export type Expression =
  | { readonly kind: 'literal'; readonly value: string | number | boolean }
  | { readonly kind: 'dot' }
  | { readonly kind: 'variable'; readonly name: string }
  | { readonly kind: 'fields'; readonly of: Expression; readonly names: readonly string[] }
  | { readonly kind: 'call'; readonly name: string; readonly args: readonly Expression[] };

export interface Pipeline {
  readonly line: number;
  readonly variables: readonly string[];
  /** `:=` rather than `=`. */
  readonly declares: boolean;
  readonly value: Expression;
}

export interface Block extends Pipeline {
  readonly kind: 'if' | 'with' | 'range';
  readonly body: readonly Part[];
  readonly otherwise: readonly Part[];
}

export type Part = string | Block | (Pipeline & { readonly kind: 'print' });

const MAX_DEPTH = 100;
const UNSUPPORTED = new Set(['define', 'template', 'block', 'break', 'continue', 'call', 'html', 'js', 'nil']);

export function parse(source: string, functions: ReadonlySet<string>): Part[] {
  return new Parser(lex(source), functions).all();
}

class Parser {
  #piece = 0;
  #action: Action = { line: 1, tokens: [] };
  #token = 0;
  readonly #variables = ['$'];

  constructor(
    private readonly pieces: readonly (string | Action)[],
    private readonly functions: ReadonlySet<string>,
  ) {}

  all(): Part[] {
    const [parts, ending] = this.#parts(0);
    if (ending) this.#fail(`unexpected {{${ending}}}`);
    return parts;
  }

  /** Reads up to an `end`, an `else` or the end of the template, and says which it was. */
  #parts(depth: number): [Part[], string | undefined] {
    const parts: Part[] = [];
    while (this.#piece < this.pieces.length) {
      const piece = this.pieces[this.#piece++] as string | Action;
      if (typeof piece === 'string') {
        parts.push(piece);
        continue;
      }
      this.#action = piece;
      this.#token = 0;
      const word = this.#accept('word', 'end', 'else', 'if', 'with', 'range');
      if (word === 'end' || word === 'else') return [parts, word];
      parts.push(word ? this.#block(word, depth + 1) : { kind: 'print', ...this.#statement(1) });
    }
    return [parts, undefined];
  }

  #block(kind: Block['kind'], depth: number): Block {
    this.#limit(depth);
    const outer = this.#variables.length;
    const head = this.#statement(kind === 'range' ? 2 : 1);
    const inner = this.#variables.length;
    let [body, ending] = this.#parts(depth);
    let otherwise: Part[] = [];
    this.#variables.length = inner;
    if (ending === 'else' && kind !== 'range' && this.#accept('word', kind)) {
      otherwise = [this.#block(kind, depth + 1)];
    } else {
      this.#finish();
      if (ending === 'else') [otherwise, ending] = this.#parts(depth);
      if (ending !== 'end') throw new TemplateError(head.line, `{{${kind}}} has no {{end}}`);
      this.#finish();
    }
    this.#variables.length = outer;
    return { kind, ...head, body, otherwise };
  }

  #statement(maxVariables: number): Pipeline {
    const { tokens, line } = this.#action;
    const sign = tokens.findIndex(({ kind, text }) => kind === 'symbol' && text.endsWith('='));
    const variables: string[] = [];
    if (sign >= 0) {
      do {
        const token = tokens[this.#token++];
        if (token?.kind !== 'variable' || variables.length === maxVariables) this.#fail('malformed assignment');
        variables.push(token.text);
      } while (this.#accept('symbol', ','));
      if (this.#token++ !== sign) this.#fail('malformed assignment');
    }
    const value = this.#pipeline(0);
    this.#finish();
    const declares = tokens[sign]?.text === ':=';
    for (const name of variables) {
      if (declares) this.#variables.push(name);
      else this.#known(name);
    }
    if (this.#variables.length > 10 * MAX_DEPTH) this.#fail('too many variables');
    return { line, variables, declares, value };
  }

  /** `a | f b` is `f b a`. */
  #pipeline(depth: number): Expression {
    let value = this.#command(depth);
    for (let stage = depth + 1; this.#accept('symbol', '|'); stage++) {
      const named = this.#peek()?.kind === 'word';
      const next = this.#command(stage);
      if (!named || next.kind !== 'call') this.#fail('only a function can follow |');
      value = { ...next, args: [...next.args, value] };
    }
    return value;
  }

  #command(depth: number): Expression {
    this.#limit(depth);
    const named = this.#peek()?.kind === 'word';
    const first = this.#operand(depth);
    const args: Expression[] = [];
    for (let next = this.#peek(); next && !(next.kind === 'symbol' && '|)'.includes(next.text)); next = this.#peek()) {
      if (next.joined) this.#fail(`unexpected ${JSON.stringify(next.text)} in an action`);
      if (args.push(this.#operand(depth)) > 10 * MAX_DEPTH) this.#fail('too many arguments');
    }
    if (args.length === 0) return first;
    if (!named || first.kind !== 'call') this.#fail('only a function takes arguments');
    return { ...first, args };
  }

  #operand(depth: number): Expression {
    const token = this.#peek() ?? this.#fail('an action is missing its value');
    this.#token++;
    const names = token.kind === 'field' ? [token.text.slice(1)] : [];
    const of = this.#term(token, depth);
    for (let next = this.#peek(); next?.kind === 'field' && next.joined; next = this.#peek()) {
      if (of.kind === 'literal' || token.text === '.') this.#fail(`unexpected ${next.text} in an action`);
      names.push(next.text.slice(1));
      this.#token++;
    }
    return names.length > 0 ? { kind: 'fields', of, names } : of;
  }

  #term({ kind, text }: Token, depth: number): Expression {
    if (kind === 'string') return { kind: 'literal', value: text };
    if (kind === 'number') return { kind: 'literal', value: Number(text) };
    if (kind === 'variable') return { kind: 'variable', name: this.#known(text) };
    if (kind === 'field' || text === '.') return { kind: 'dot' };
    if (text === 'true' || text === 'false') return { kind: 'literal', value: text === 'true' };
    if (kind === 'word') {
      if (UNSUPPORTED.has(text)) this.#fail(`"${text}" is not supported`);
      if (!this.functions.has(text)) this.#fail(`function "${text}" not defined`);
      return { kind: 'call', name: text, args: [] };
    }
    if (text !== '(') this.#fail(`unexpected "${text}" in an action`);
    const inner = this.#pipeline(depth + 1);
    if (!this.#accept('symbol', ')')) this.#fail('unclosed left parenthesis');
    return inner;
  }

  #known(variable: string): string {
    return this.#variables.includes(variable) ? variable : this.#fail(`undefined variable "${variable}"`);
  }

  #peek(): Token | undefined {
    return this.#action.tokens[this.#token];
  }

  #accept<T extends string>(kind: Token['kind'], ...texts: T[]): T | undefined {
    const token = this.#peek();
    const text = texts.find((wanted) => token?.kind === kind && token.text === wanted);
    if (text !== undefined) this.#token++;
    return text;
  }

  #finish(): void {
    const token = this.#peek();
    if (token) this.#fail(`unexpected ${JSON.stringify(token.text)} in an action`);
  }

  #limit(depth: number): void {
    if (depth > MAX_DEPTH) this.#fail(`nested more than ${MAX_DEPTH} deep`);
  }

  #fail(reason: string): never {
    throw new TemplateError(this.#action.line, reason);
  }
}
