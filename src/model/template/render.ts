// Runs a template, within bounds on time and memory: managers run users' templates to check them.
import { messageOf } from '../../api/errors.js';
import {
  BUILT_IN,
  isTrue,
  MAX_OUTPUT_BYTES,
  type Struct,
  show,
  sortedEntries,
  type TemplateFunction,
  type Value,
} from './functions.js';
import { fromBytes, TemplateError } from './lexer.js';
import { type Block, type Expression, type Part, type Pipeline, parse } from './parser.js';

type Functions = Readonly<Record<string, TemplateFunction>>;

const STEP_COST = 100;

/** The work left, in bytes handled. The templates of one spec share it. */
export class Budget {
  #left = 4 * MAX_OUTPUT_BYTES;

  spend(cost: number): void {
    this.#left -= cost;
    if (this.#left < 0) throw new Error('it takes too much work');
  }
}

export function compile(source: string, extraFunctions: readonly string[]): Part[] {
  return parse(source, new Set(['and', 'or', ...Object.keys(BUILT_IN), ...extraFunctions]));
}

/** Source, context and result are all bytes. */
export function render(source: string, context: Struct, extra: Functions = {}, budget = new Budget()): string {
  const run = new Run(context, { ...BUILT_IN, ...extra }, budget);
  const parts = compile(source, Object.keys(extra));
  try {
    run.parts(parts, context);
  } catch (error) {
    throw new TemplateError(run.line, messageOf(error));
  }
  return run.output;
}

export function fieldOf(value: Value, name: string): Value {
  if (value instanceof Map) {
    const entry = value.get(name);
    if (entry === undefined) throw new Error(`map has no entry for key "${fromBytes(name)}"`);
    return entry;
  }
  if (typeof value === 'object' && Object.hasOwn(value, name)) return value[name] as Value;
  const known =
    typeof value === 'object' ? `: expected one of ${Object.keys(value).join(', ')}` : ` in a ${typeof value}`;
  throw new Error(`can't evaluate field ${name}${known}`);
}

function costOf(value: Value): number {
  if (typeof value === 'string') return value.length;
  if (typeof value !== 'object') return 0;
  const parts: Value[] = value instanceof Map ? [...value].flat() : Object.values(value);
  return parts.reduce((sum: number, part) => sum + STEP_COST + costOf(part), 0);
}

class Run {
  output = '';
  line = 1;
  readonly #variables: { readonly name: string; value: Value }[];

  constructor(
    root: Value,
    private readonly functions: Functions,
    private readonly budget: Budget,
  ) {
    this.#variables = [{ name: '$', value: root }];
  }

  parts(parts: readonly Part[], dot: Value): void {
    const outer = this.#variables.length;
    this.budget.spend(STEP_COST);
    for (const part of parts) {
      if (typeof part === 'string') {
        this.#write(part);
        continue;
      }
      this.line = part.line;
      const value = this.#evaluate(part.value, dot);
      if (part.kind !== 'print') this.#block(part, value, dot);
      else if (part.variables.length > 0) this.#bind(part, [value]);
      else this.#write(value);
    }
    this.#variables.length = outer;
  }

  #block(block: Block, value: Value, dot: Value): void {
    const outer = this.#variables.length;
    if (block.kind === 'range' && !(value instanceof Map)) throw new Error('range works only on labels');
    this.#bind(block, [value, value]);
    if (!isTrue(value)) this.parts(block.otherwise, dot);
    else if (block.kind !== 'range') this.parts(block.body, block.kind === 'with' ? value : dot);
    else {
      for (const entry of sortedEntries(value as Map<string, string>)) {
        this.#bind({ ...block, declares: false }, entry.slice(-block.variables.length));
        this.parts(block.body, entry[1]);
      }
    }
    this.#variables.length = outer;
  }

  #bind({ variables, declares }: Pipeline, values: readonly Value[]): void {
    for (const [i, name] of variables.entries()) {
      if (declares) this.#variables.push({ name, value: values[i] as Value });
      else this.#variable(name).value = values[i] as Value;
    }
  }

  /** The parser has made sure that it exists. */
  #variable(name: string): { value: Value } {
    this.budget.spend(this.#variables.length);
    return this.#variables.findLast((variable) => variable.name === name) as { value: Value };
  }

  #evaluate(expression: Expression, dot: Value): Value {
    this.budget.spend(STEP_COST);
    switch (expression.kind) {
      case 'literal':
        return expression.value;
      case 'dot':
        return dot;
      case 'variable':
        return this.#variable(expression.name).value;
      case 'fields':
        return expression.names.reduce(fieldOf, this.#evaluate(expression.of, dot));
      case 'call':
        return this.#call(expression.name, expression.args, dot);
    }
  }

  #call(name: string, operands: readonly Expression[], dot: Value): Value {
    const args: Value[] = [];
    const logical = name === 'and' || name === 'or';
    for (const operand of operands) {
      const value = this.#evaluate(operand, dot);
      if (logical && (isTrue(value) === (name === 'or') || operand === operands.at(-1))) return value;
      if (name !== 'index') this.budget.spend(costOf(value));
      args.push(value);
    }
    try {
      if (logical) throw new Error('wrong number of arguments: 0');
      const result = (this.functions[name] as TemplateFunction)(args);
      this.budget.spend(costOf(result));
      return result;
    } catch (error) {
      throw new Error(`error calling ${name}: ${messageOf(error)}`);
    }
  }

  #write(value: Value): void {
    this.budget.spend(STEP_COST + costOf(value));
    this.output += show(value);
    if (this.output.length > MAX_OUTPUT_BYTES) throw new Error('the result is over 8 MiB');
  }
}
