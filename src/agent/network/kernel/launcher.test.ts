import { existsSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { eventually } from '../../../../test/support/wait.js';
import { onHost, TOOL_ENV } from './commands.js';
import { Launcher } from './launcher.js';

const launcher = new Launcher(TOOL_ENV, 60_000);
const PIECES = [...'\'"`$\\\n\t ;&|<>(){}*?~#!%=-aé', '$(echo x)', '%s', '\\n', '😀'];
const text = fc.string({ unit: fc.constantFrom(...PIECES), maxLength: 30 });

test('any words and input reach the program as they are', async () => {
  const script = 'for word; do printf "%s\\0" "$word"; done; cat >&2';
  await fc.assert(
    fc.asyncProperty(fc.array(text, { maxLength: 5 }), text, async (words, input) => {
      expect(await launcher.run(['sh', '-c', script, '-', ...words], input)).toEqual({
        output: words.map((word) => `${word}\0`).join(''),
        errors: input,
        ended: '0',
      });
    }),
    { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 100) },
  );
  await expect(launcher.run(['echo', 'a\0b'])).rejects.toThrow('echo: a word holds a NUL');
});

test('commands in a row share one shell, which goes when there are no more', async () => {
  const own = new Launcher(TOOL_ENV, 60_000);
  const parents = new Set();
  for (let i = 0; i < 5; i++) parents.add(Number((await own.run(['sh', '-c', `echo $PPID; exit ${i}`])).output));
  const [shell, ...others] = parents;
  expect([others, shell === process.pid]).toEqual([[], false]);
  await eventually(() => !existsSync(`/proc/${shell}`));
  expect((await own.run(['echo', 'again'])).output).toBe('again\n');
});

test('many commands at once each get their own answer, however long', async () => {
  const inputs = Array.from({ length: 40 }, (_, i) => `${i} `.repeat(i * 1000));
  const outcomes = await Promise.all(inputs.map((input) => launcher.run(['cat'], input)));
  expect(outcomes.map(({ output }, i) => output === inputs[i])).not.toContain(false);
});

test('a command that hangs is ended, and the next one runs', async () => {
  const impatient = new Launcher(TOOL_ENV, 1000);
  const { output, ended } = await impatient.run(['sh', '-c', 'echo $$; exec sleep 600']);
  expect(ended).toBe('SIGTERM');
  await eventually(async () => !(await launcher.run(['cat', `/proc/${Number(output)}/cmdline`])).output);
  expect((await impatient.run(['true'])).ended).toBe('0');
});

test.each(['dash', 'bash'])('%s does not repeat the input of a command that is killed', async (shell) => {
  const folder = mkdtempSync(join(tmpdir(), 'starling-shell-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const path = (await onHost.run(['sh', '-c', `command -v ${shell} || command -v sh`])).trim();
  symlinkSync(path, join(folder, 'sh'));
  const own = new Launcher({ ...TOOL_ENV, PATH: `${folder}:${TOOL_ENV.PATH}` }, 60_000);
  const outcome = await own.run(['sh', '-c', 'cat >/dev/null; echo why >&2; kill -KILL $$'], 'PrivateKey = secret');
  expect(outcome.errors).toContain('why');
  expect([outcome.ended, outcome.errors.includes('secret')]).toEqual(['137', false]);
});

test('a failure names the program and its cause', async () => {
  await expect(onHost.run(['no-such-program'])).rejects.toThrow('no-such-program is not installed');
  await expect(onHost.run(['sh', '-c', 'echo why >&2; exit 3'])).rejects.toThrow('sh: why');
  await expect(onHost.run(['false'], 'unread'.repeat(100_000))).rejects.toThrow('false: ended with 1');
});
