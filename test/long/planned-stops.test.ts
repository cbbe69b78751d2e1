// Hosts that go away on purpose, under steady requests.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { measure } from '../chaos/measure.js';
import { Site } from '../chaos/site.js';

let site;

beforeAll(async () => {
  site = await Site.up();
});
afterAll(() => site?.down());

test('a worker that powers off loses no request, and its tasks are moved before it goes', async () => {
  const { paths } = await measure(site, ['poweroff'], 0);
  expect(Object.values(paths).flatMap(({ first }) => first ?? [])).toEqual([]);
  expect(await site.manage(`docker service ps --format '{{.CurrentState}}' db`)).toMatch(/Shutdown/);
});

test('a drain that waits returns once the tasks run elsewhere, and loses no request', async () => {
  const { h1, h3, manage } = site;
  await manage(`docker service update --detach --no-resolve-image --replicas-max-per-node 0 web
    docker service scale --detach db=0`);
  const from = Date.now();
  await h1.ctl('node', 'drain', 'h3', '--wait', '--timeout', '30s');
  expect(await h3.containers()).toEqual([]);
  expect(await manage(`docker service ls --filter name=web --format '{{.Replicas}}'`)).toBe('3/3');
  expect(site.requests.filter(({ at, path, error }) => at > from && path !== 'db' && error)).toEqual([]);
});
