// The steps of a page under docs/, so that a test runs them as they are written.
import { readFileSync } from 'node:fs';
import { packagePath } from '../../../src/runtime/package.js';

/** The first shell block under that heading. */
export function stepsIn(page, heading) {
  const [, section = ''] = readFileSync(packagePath(`docs/${page}`), 'utf8').split(`# ${heading}\n`);
  const steps = /```sh\n(.*?)```/s.exec(section)?.[1];
  if (!steps) throw new Error(`docs/${page} has no steps under "${heading}"`);
  return steps;
}
