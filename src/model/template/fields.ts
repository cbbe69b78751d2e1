// Finds a misspelt field without running the template, and so also in a branch that a trial run would not take.
import { messageOf } from '../../api/errors.js';
import type { Struct, Value } from './functions.js';
import { TemplateError } from './lexer.js';
import type { Expression, Part } from './parser.js';
import { fieldOf } from './render.js';

/** `sample` has the shape of the real context. Values that only a run can know are undefined here. */
export function checkFields(template: readonly Part[], sample: Struct): void {
  function shapeOf(expression: Expression, dot: Value | undefined): Value | undefined {
    if (expression.kind === 'dot') return dot;
    if (expression.kind === 'variable') return expression.name === '$' ? sample : undefined;
    if (expression.kind === 'call') for (const arg of expression.args) shapeOf(arg, dot);
    if (expression.kind !== 'fields') return undefined;
    let shape = shapeOf(expression.of, dot);
    for (const name of expression.names) {
      if (shape !== undefined) shape = shape instanceof Map ? '' : fieldOf(shape, name);
    }
    return shape;
  }

  function visit(parts: readonly Part[], dot: Value | undefined): void {
    for (const part of parts) {
      if (typeof part === 'string') continue;
      let shape: Value | undefined;
      try {
        shape = shapeOf(part.value, dot);
      } catch (error) {
        throw new TemplateError(part.line, messageOf(error));
      }
      if (part.kind === 'print') continue;
      visit(part.body, { if: dot, with: shape, range: '' }[part.kind]);
      visit(part.otherwise, dot);
    }
  }

  visit(template, sample);
}
