import { expect, test } from 'vitest';
import { volumeEngine } from '../../../test/support/volume-engine.js';
import { eventually } from '../../../test/support/wait.js';
import { ContainerSpec, Mount_Type } from '../../api/swarmkit.js';
import { VolumeOptions } from './volume-options.js';

const bind = (device) => ({ type: 'none', o: 'bind', device });

test.each([
  ['a new volume', undefined, { options: bind('/b') }, /^v$/, []],
  ['the same options', { Options: bind('/a') }, { options: bind('/a') }, /^v$/, []],
  ['no wish', { Options: bind('/a') }, { name: 'local' }, /^v$/, []],
  ['another device', { Options: bind('/a') }, { options: bind('/b') }, /^v\.opts-\w{8}$/, []],
  ['a device over data', { Options: null }, { options: bind('/b') }, /^v$/, ['device', 'o', 'type']],
  [
    'another size',
    { Driver: 'p:latest', Options: { size: '1', own: 'x' } },
    { name: 'p', options: { size: '2' } },
    /^v$/,
    ['size'],
  ],
  ['another driver', {}, { name: 'p' }, /^v$/, ['driver']],
])('a mount that finds %s', async (_, existing, driverConfig, source, ignored) => {
  const engine = volumeEngine('/');
  if (existing) engine.volumes.set('v', { Driver: 'local', ...existing });
  const options = new VolumeOptions(engine, { warn() {} });
  const mounts = [{ type: Mount_Type.VOLUME, source: 'v', volumeOptions: { driverConfig } }];
  expect((await options.apply('t', ContainerSpec.fromPartial({ mounts }))).mounts[0].source).toMatch(source);

  const [life, names] = [new AbortController(), []];
  const channel = { client: () => ({ reportIgnoredOptions: async (report) => names.push(...report.names) }) };
  const reporting = options.report({ channel, signal: life.signal });
  await eventually(() => names.length >= ignored.length);
  life.abort();
  await reporting;
  expect(names).toEqual(ignored);
});
