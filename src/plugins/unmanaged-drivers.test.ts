import { expect, test } from 'vitest';
import { SimulatedClock } from '../../test/support/runtime.js';
import { UnmanagedDrivers } from './unmanaged-drivers.js';

test('drivers come and go with their files, and a plugin that hangs or fails holds up no other', async () => {
  const clock = new SimulatedClock();
  const answers = {
    hung: () => new Promise(() => {}),
    late: () => Promise.reject(new Error('not up yet')),
    disk: async () => ['VolumeDriver', 'authz'],
    csi: () => expect.unreachable(),
  };
  const asked = [];
  const plugins = {
    unmanagedNames: async () => Object.keys(answers),
    capabilitiesOf: (name) => asked.push(name) && answers[name](),
  };
  const life = new AbortController();
  const drivers = new UnmanagedDrivers(clock, plugins, ['csi']);
  const seen = [];
  drivers.changed.add(() => seen.push(drivers.all.map(({ type, name }) => `${type} ${name}`).join()), life.signal);
  void drivers.watch(life.signal);
  await clock.advance(600_000);
  expect(asked.filter((name) => name !== 'late')).toEqual(['hung', 'disk']);
  expect(asked.length).toBeLessThan(20);

  answers.late = async () => ['NetworkDriver'];
  await clock.advance(60_000);
  delete answers.disk;
  await clock.advance(3000);
  expect(seen).toEqual(['Volume disk', 'Network late,Volume disk', 'Network late']);
  life.abort();
});
