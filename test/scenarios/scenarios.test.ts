// Runs each scenario in this folder. REWRITE=1 writes the outputs into the files, for review with git diff.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { runScenario } from './support/script.js';

const folder = new URL('.', import.meta.url);

describe.each(readdirSync(folder).filter((name) => name.endsWith('.txt')))('%s', (name) => {
  const file = new URL(name, folder);
  const read = () => readFileSync(file, 'utf8');

  test('gives its outputs', async () => {
    const actual = await runScenario(read());
    if (process.env.REWRITE) writeFileSync(file, actual);
    expect(actual).toBe(read());
  });

  test('gives the same with a new leader after every entry', async () => {
    expect(await runScenario(read(), { restless: true })).toBe(read());
  });
});
