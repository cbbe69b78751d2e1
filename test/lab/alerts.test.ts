// It needs no lab, but it does need promtool.
import { expect, it } from 'vitest';
import { packagePath } from '../../src/runtime/package.js';
import { run } from '../support/commands.js';

it('ships alert rules that Prometheus accepts, and that fire when they should', async () => {
  const cwd = packagePath('examples/prometheus');
  expect(await run(['promtool', 'check', 'rules', 'alerts.yml'], { cwd })).toContain('SUCCESS');
  expect(await run(['promtool', 'test', 'rules', 'alerts.test.yml'], { cwd })).toContain('SUCCESS');
});
