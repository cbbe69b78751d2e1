import { tmpdir } from 'node:os';
import { expect, onTestFinished, test } from 'vitest';
import { SimulatedDisk } from '../../../test/support/disk.js';
import { simulatedRuntime } from '../../../test/support/runtime.js';
import { eventually } from '../../../test/support/wait.js';
import { EngineError } from '../../engine/client.js';
import { DISK_SHORT_LABEL } from '../../model/disk-space.js';
import { DiskPressure } from './pressure.js';
import { PulledImages } from './pulled-images.js';

/** The disk is real, and is short for as long as `isFull` says so. An image's ID is its name. */
async function shortNode(isFull) {
  const runtime = simulatedRuntime();
  const life = new AbortController();
  onTestFinished(() => life.abort());
  const engine = {
    endpoint: { socketPath: '' },
    root: tmpdir(),
    images: new Set(['own']),
    removed: [],
    async json(method, route) {
      if (route === '/info') return { DockerRootDir: this.root };
      if (route === '/images/json') return [...this.images].map((Id) => ({ Id }));
      const Id = route.split('/')[2];
      if (!this.images.has(Id)) throw new EngineError(404, 'no such image');
      if (method !== 'DELETE') return { Id };
      if (Id === 'in-use') throw new EngineError(409, 'a container uses it');
      this.images.delete(Id);
      this.removed.push(Id);
    },
  };
  const disk = new SimulatedDisk(runtime).mount();
  await disk.makeFolder('/agent');
  const images = new PulledImages(engine, disk, '/agent', runtime.log);
  const pressure = new DiskPressure(runtime, engine, images, () => (isFull(engine) ? Number.MAX_SAFE_INTEGER : 0));
  void pressure.watch(life.signal);
  const becomes = (short) =>
    eventually(async () => {
      await runtime.clock.advance(30_000);
      return DISK_SHORT_LABEL in pressure.labels === short;
    }, 10_000);
  await becomes(true);
  const pull = (name) => runtime.clock.run(images.noting(name, life.signal, async () => engine.images.add(name)));
  return { engine, pressure, becomes, pull, signal: life.signal };
}

test('images that were pulled and are not needed go oldest first, until there is room', async () => {
  const { engine, pressure, becomes, pull, signal } = await shortNode(({ removed }) => removed.length < 2);
  for (const name of ['own', 'previous', 'in-use', 'oldest', 'newer', 'a-newest']) await pull(name);
  const channel = { client: () => ({ listNeededImages: async () => ({ images: ['previous', 'absent'] }) }) };
  void pressure.makeRoom({ channel, signal });
  await becomes(false);
  expect(engine.removed).toEqual(['oldest', 'newer']);
});

test.each([
  ['cannot be measured', '/no/such/folder'],
  ['has no size', '/proc'],
])('a node stops being short once its Engine has moved to a folder that %s', async (_, root) => {
  const { engine, becomes } = await shortNode(() => true);
  engine.root = root;
  expect(await becomes(false)).toBe(true);
});
