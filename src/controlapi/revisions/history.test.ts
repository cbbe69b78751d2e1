import { readFileSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { controlPlane, serviceSpec } from '../../../test/support/control.js';
import { RevisionsDefinition } from '../../api/starling.js';
import { Resource } from '../../api/swarmkit.js';
import { toMillis } from '../../api/time.js';
import { decodeRevision } from './history.js';

let plane;
let revisions;
let serviceId;

beforeEach(async () => {
  plane = await controlPlane();
  revisions = plane.clientFor(RevisionsDefinition);
  serviceId = (await plane.createService('web', { container: { image: 'app:1' } })).id;
});

const target = () => ({ serviceId, serviceVersion: plane.view.get('service', serviceId).meta.version });
const update = (fields) => plane.control.updateService({ ...target(), spec: serviceSpec('web', fields) });
const deploy = (tag) => update({ container: { image: `app:${tag}` } });
const list = async () => (await revisions.listRevisions({ serviceId })).revisions;
const history = async () =>
  (await list()).map(({ number, spec }) => `${number}=${spec.task.container.image}`).join(' ');

test('each change is a revision with its time, a rollback too, and an update that changes nothing is none', async () => {
  expect(plane.view.count('resource')).toBe(0);
  for (const tag of [2, 2, 3]) {
    await plane.clock.advance(1000);
    await deploy(tag);
  }
  await plane.control.updateService({ ...target(), rollback: 1 });
  plane.elect();
  await revisions.rollBackTo({ ...target(), number: 1 });
  expect(await history()).toBe('1=app:1 2=app:2 3=app:3 4=app:2 5=app:1');
  const times = (await list()).map(({ createdAt }) => toMillis(createdAt));
  expect(times.map((time) => time - times[0])).toEqual([0, 1000, 3000, 3000, 3000]);
});

test('the list is bounded, and goes with its service', async () => {
  for (let tag = 2; tag <= 25; tag++) await deploy(tag);
  expect((await list()).map(({ number }) => number)).toEqual([15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25]);
  await expect(revisions.rollBackTo({ ...target(), number: 3 })).rejects.toThrow('no revision 3: it has 15 to 25');
  await plane.control.removeService({ serviceId });
  expect(plane.view.count('resource')).toBe(0);
});

test('what happened under a stock leader is taken in, and what it left behind is cleared', async () => {
  await deploy(2);
  plane.solo.elect();
  const { spec: previousSpec } = plane.view.get('service', serviceId);
  await plane.change('service', serviceId, {
    previousSpec,
    spec: serviceSpec('web', { container: { image: 'app:3' } }),
  });
  plane.elect();
  expect(await history()).toBe('1=app:1 2=app:2 3=app:3');
  await deploy(4);
  expect(await history()).toBe('1=app:1 2=app:2 3=app:3 4=app:4');

  plane.solo.elect();
  await plane.write((tx) => tx.remove('service', serviceId));
  plane.elect();
  await plane.clock.advance();
  expect(plane.view.count('resource')).toBe(0);
});

test('a revision whose secret is gone is refused', async () => {
  const reference = await plane.createFile('secret', 'token');
  await update({ container: { secrets: [reference] } });
  await deploy(3);
  await plane.control.removeSecret(reference);
  await expect(revisions.rollBackTo({ ...target(), number: 2 })).rejects.toThrow('secret not found: token');
});

test('the largest spec can be replaced and kept', async () => {
  for (const letter of 'abc') await update({ container: { env: [`A=${letter.repeat(499 * 1024)}`] } });
  expect(await list()).toHaveLength(4);
  expect(plane.runtime.log.errors()).toEqual([]);
});

test('a revision of format 1 is read', () => {
  const resource = Resource.decode(readFileSync(new URL('fixtures/revision-1.bin', import.meta.url)));
  expect(decodeRevision(resource).revision).toMatchObject({
    number: 1,
    spec: { task: { container: { image: 'app:1' } } },
  });
});
