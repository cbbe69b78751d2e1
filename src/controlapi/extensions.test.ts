import { expect, test } from 'vitest';
import { controlPlane } from '../../test/support/control.js';
import { Code } from '../api/errors.js';
import { Extension, Resource } from '../api/swarmkit.js';

test('a resource needs its extension for as long as it exists', async () => {
  const { control } = await controlPlane();
  const request = { annotations: { name: 'first' }, kind: 'Widget', payload: { value: Buffer.from('1') } };
  await expect(control.createResource(request)).rejects.toThrow('Kind Widget is not registered');
  const extensionId = (await control.createExtension({ annotations: { name: 'widget' } })).extension.id;
  const { id: resourceId, meta } = (await control.createResource(request)).resource;
  await expect(control.createResource(request)).rejects.toMatchObject({ code: Code.AlreadyExists });

  const change = { resourceId, resourceVersion: meta.version };
  await expect(control.updateResource({ ...change, annotations: { name: 'x' } })).rejects.toThrow('resource name');
  await control.updateResource({ ...change, payload: { value: Buffer.from('2') } });
  await expect(control.updateResource(change)).rejects.toThrow('update out of sequence');
  const { resources } = await control.listResources({ filters: { kind: 'widget' } });
  expect(resources).toMatchObject([{ annotations: { name: 'first' }, payload: { value: Buffer.from('2') } }]);
  expect((await control.listResources({ filters: { kind: 'other' } })).resources).toEqual([]);

  await expect(control.removeExtension({ extensionId })).rejects.toThrow('in use by the following resource: first');
  await control.removeResource({ resourceId });
  await control.removeExtension({ extensionId });
  await expect(control.getExtension({ extensionId })).rejects.toMatchObject({ code: Code.NotFound });
});

test("Starling's own resources cannot be made, changed or removed", async () => {
  const { control, write } = await controlPlane();
  const { meta } = await write((tx) => {
    tx.create('extension', Extension.fromPartial({ id: 'e', annotations: { name: 'starling.thing' } }));
    return tx.create('resource', Resource.fromPartial({ id: 'r', annotations: { name: 'r' }, kind: 'starling.thing' }));
  });
  for (const attempt of [
    () => control.createExtension({ annotations: { name: 'Starling.next' } }),
    () => control.createResource({ annotations: { name: 'mine' }, kind: 'starling.thing' }),
    () => control.updateResource({ resourceId: 'r', resourceVersion: meta.version }),
    () => control.removeResource({ resourceId: 'r' }),
    () => control.removeExtension({ extensionId: 'e' }),
  ]) {
    await expect(attempt()).rejects.toMatchObject({ code: Code.PermissionDenied });
  }
  expect((await control.listResources()).resources).toEqual([]);
});
