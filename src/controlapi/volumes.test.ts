import { beforeEach, expect, test } from 'vitest';
import { controlPlane } from '../../test/support/control.js';
import { RevisionsDefinition } from '../api/starling.js';

let plane;
let control;
beforeEach(async () => {
  plane = await controlPlane({
    nodes: [{ id: 'a', description: { hostname: 'old', engine: { engineVersion: '20.10.24' } } }],
  });
  control = plane.control;
});

const create = async (fields) => {
  const spec = { annotations: { name: 'data' }, driver: { name: 'disk' }, accessMode: { mount: {} }, ...fields };
  return (await control.createVolume({ spec })).volume;
};

test.each([
  [{ driver: undefined }, 'driver must be specified'],
  [{ annotations: { name: 'group:x' } }, 'Name cannot start with'],
  [{ accessMode: {} }, 'either Mount or Block'],
  [{ capacityRange: { requiredBytes: 2, limitBytes: 1 } }, 'above LimitBytes'],
  [{ secrets: [{ key: 'k', secret: 'nothing' }] }, 'secret not found: nothing'],
])('refuses %j', async (fields, cause) => {
  await expect(create(fields)).rejects.toThrow(cause);
});

test('no volume is written while a manager could not apply it', async () => {
  plane.setMembers([
    ...plane.members,
    { nodeId: 'a', address: '192.0.2.2:2377', reachable: true, implementation: 'stock' },
  ]);
  await expect(create()).rejects.toThrow(/cluster volume .* the manager old/);
});

test('only labels and availability change, and lists filter by group and driver', async () => {
  const { id, meta, spec } = await create({ group: 'g' });
  const update = (fields) =>
    control.updateVolume({ volumeId: id, volumeVersion: meta.version, spec: { ...spec, ...fields } });
  await expect(update({ group: 'h' })).rejects.toThrow('Group cannot be updated');
  expect((await update({ availability: 2 })).volume.spec.availability).toBe(2);
  const count = async (filters) => (await control.listVolumes({ filters })).volumes.length;
  expect([
    await count({ groups: ['g'], drivers: ['disk'] }),
    await count({ groups: ['h'] }),
    await count({ drivers: ['x'] }),
  ]).toEqual([1, 0, 0]);
});

test("a volume's secret is found by name, cannot be removed, and follows a rotation", async () => {
  const reference = await plane.createFile('secret', 'login');
  const volume = await create({ secrets: [{ key: 'password', secret: 'login' }] });
  await expect(control.removeSecret(reference)).rejects.toThrow('in use by the following volume: data');
  const { id } = await plane.clientFor(RevisionsDefinition).rotateSecret({ name: 'login', data: Buffer.from('new') });
  expect(plane.view.get('volume', volume.id).spec.secrets).toMatchObject([{ key: 'password', secret: id }]);
});

test('a volume in use is removed only by force', async () => {
  const { id: volumeId } = await create();
  await plane.addTask('t', 'a', { volumes: [{ id: volumeId }] });
  await expect(control.removeVolume({ volumeId })).rejects.toThrow('volume is still in use: data is published on old');
  await control.removeVolume({ volumeId, force: true });
  expect(plane.view.count('volume')).toBe(0);
});
