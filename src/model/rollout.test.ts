import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { nameOf } from '../api/objects.js';
import { Rollout_Phase } from '../api/starling.js';
import { Resource, Service } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import { JOB_RUNS } from './assess/job-runs.js';
import { fallbackOf, rolloutOf } from './rollout.js';

// A canary of app:v2 that was held and then scaled, and a job that succeeded and a minute later failed.
const stored = JSON.parse(readFileSync(new URL('fixtures/service-records-1.json', import.meta.url), 'utf8'));
const [web, job] = stored.service.map((text) => Service.decode(Buffer.from(text, 'base64')));
const resources = stored.resource.map((text) => Resource.decode(Buffer.from(text, 'base64')));
const view = { byName: (_, name) => resources.find((resource) => nameOf(resource) === name) };

test('records of format 1 give the rollout, the version to return to, and the runs', () => {
  const rollout = rolloutOf(view, web);
  expect(rollout).toMatchObject({ phase: Rollout_Phase.HELD, awaitsPromotion: true, proven: false });
  expect(web.previousSpec.task.container.image).toBe('app:v2');
  expect(fallbackOf(view, web, rollout).spec.task.container.image).toBe('app:v1');
  const { lastSuccess, lastFailure } = JOB_RUNS.get(view, job.id);
  expect(toMillis(lastFailure) - toMillis(lastSuccess)).toBe(60_000);
});

test('a record does not count once a leader that keeps none has changed the service', () => {
  const resumed = { ...web, updateStatus: { ...web.updateStatus, state: 3, message: 'update completed' } };
  expect(rolloutOf(view, resumed)).toMatchObject({ phase: Rollout_Phase.COMPLETED, proven: true });
});
