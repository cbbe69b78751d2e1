import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PluginSpec } from '../../../api/starling.js';
import { systemDisk } from '../../../runtime/disk.js';
import { PluginServices } from './plugin-services.js';

test('the first format opens, and a plugin in it is a leftover until a task of its service is known', async () => {
  const plugins = new PluginServices(undefined, systemDisk, join(import.meta.dirname, 'fixtures', 'format-1'));
  const [task] = await plugins.leftovers();
  expect(task).toMatchObject({ id: 'task1', serviceId: 'service1' });
  expect(PluginSpec.decode(task.spec.generic.payload.value).name).toBe('sshfs:latest');
  plugins.controller({ ...task, id: 'task2' });
  expect(await plugins.leftovers()).toEqual([]);
});
