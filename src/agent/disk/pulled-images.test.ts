import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { systemDisk } from '../../runtime/disk.js';
import { PulledImages } from './pulled-images.js';

test('a list of format 1 is read', async () => {
  const images = new PulledImages(undefined, systemDisk, fileURLToPath(new URL('fixtures', import.meta.url)));
  expect(await images.all()).toEqual([{ id: 'sha256:aa', repository: 'nginx' }]);
});
