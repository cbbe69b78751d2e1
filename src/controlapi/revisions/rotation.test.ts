import { readFileSync } from 'node:fs';
import { beforeEach, describe, expect, test } from 'vitest';
import { controlPlane } from '../../../test/support/control.js';
import { RevisionsDefinition } from '../../api/starling.js';
import { Secret } from '../../api/swarmkit.js';
import { asReplaced, hadValue } from '../../model/rotation-marks.js';

let plane;
beforeEach(async () => {
  plane = await controlPlane();
});

describe.each([
  ['secret', 'Secret'],
  ['config', 'Config'],
])('rotating a %s', (kind, Kind) => {
  const rotate = (data, name = 'key', dryRun = false) =>
    plane.clientFor(RevisionsDefinition)[`rotate${Kind}`]({ name, dryRun, data: Buffer.from(data) });
  const using = async () => ({ container: { [`${kind}s`]: [await plane.createFile(kind, 'key', 'one')] } });
  const current = ({ id }) => plane.view.get('service', id);
  const valueIn = (service) =>
    plane.view.get(kind, current(service).spec.task.container[`${kind}s`][0][`${kind}Id`]).spec.data.toString();
  const rollBack = ({ id }) =>
    plane.control.updateService({ serviceId: id, serviceVersion: current({ id }).meta.version, rollback: 1 });
  const stored = () => plane.view.all(kind).map(({ spec }) => spec.data.toString());

  test('updates every service that uses it, keeps its name, and can be rolled back', async () => {
    const fields = await using();
    const web = await plane.createService('web', fields);
    const job = await plane.createService('job', { ...fields, globalJob: {} });
    await plane.createService('other');
    const { id, changed, serviceIds } = await rotate('two');
    expect([changed, serviceIds]).toEqual([true, [web.id, job.id]]);
    expect([valueIn(web), valueIn(job)]).toEqual(['two', 'two']);
    expect(current(web).specVersion).toEqual(web.meta.version);
    expect(current(job).jobStatus).toEqual(job.jobStatus);
    expect((await plane.control[`list${Kind}s`]())[`${kind}s`]).toMatchObject([
      { id, spec: { annotations: { name: 'key' } } },
    ]);
    expect(await rotate('two')).toEqual({ id, changed: false, serviceIds: [] });

    await rollBack(web);
    expect(valueIn(web)).toBe('one');
    await plane.control.removeService({ serviceId: job.id });
    const remove = () => plane.control[`remove${Kind}`]({ [`${kind}Id`]: id });
    await expect(remove()).rejects.toThrow("'key' is in use by the following service: web");
    await plane.control.removeService({ serviceId: web.id });
    await remove();
    expect(stored()).toEqual([]);
  });

  test('keeps only the value before, and a stack that holds any earlier one still deploys', async () => {
    await plane.createService('web', await using());
    for (const value of ['two', 'three', 'four']) await rotate(value);
    expect(stored()).toEqual(['three', 'four']);
    const deploy = (data) => {
      const { id, meta } = plane.view.byName(kind, 'key');
      const spec = { annotations: { name: 'key' }, data: Buffer.from(data) };
      return plane.control[`update${Kind}`]({ [`${kind}Id`]: id, [`${kind}Version`]: meta.version, spec });
    };
    for (const value of ['one', 'four', 'two']) await deploy(value);
    await expect(deploy('five')).rejects.toThrow('only updates to Labels');
    expect(stored()).toEqual(['three', 'four']);
  });

  test('a dry run says what would happen, and writes nothing', async () => {
    const web = await plane.createService('web', await using());
    const { index } = plane.solo.store;
    expect(await rotate('two', 'key', true)).toMatchObject({ changed: true, serviceIds: [web.id] });
    expect(await rotate('one', 'key', true)).toMatchObject({ changed: false, serviceIds: [] });
    expect(plane.solo.store.index).toBe(index);
  });

  test('finishes a rotation that a change of leader cut short', async () => {
    const web = await plane.createService('web', await using());
    await plane.write((tx) => tx.update(kind, asReplaced(tx.byName(kind, 'key'))));
    await rotate('two');
    expect(valueIn(web)).toBe('two');
  });

  test('takes the largest values, and refuses a bad one with nothing changed', async () => {
    const web = await plane.createService('web', await using());
    await expect(rotate('')).rejects.toThrow('larger than 0');
    await expect(rotate('x', 'nothing')).rejects.toThrow(`${kind} nothing not found`);
    expect(stored()).toEqual(['one']);
    for (const letter of 'ab') await rotate(letter.repeat(kind === 'secret' ? 511_999 : 1_023_999));
    expect(valueIn(web)[0]).toBe('b');
  });
});

test("no reply holds the hash of a secret's earlier value", async () => {
  await plane.createFile('secret', 'key');
  const { id } = await plane.clientFor(RevisionsDefinition).rotateSecret({ name: 'key', data: Buffer.from('two') });
  expect(plane.view.get('secret', id).spec.annotations.indices).toHaveLength(1);
  expect((await plane.control.getSecret({ secretId: id })).secret.spec.annotations.indices).toEqual([]);
});

test('the notes of format 1 are read', () => {
  const secret = Secret.decode(readFileSync(new URL('fixtures/rotated-secret-1.bin', import.meta.url)));
  expect(['one', 'other'].map((value) => hadValue(secret, Buffer.from(value)))).toEqual([true, false]);
});
