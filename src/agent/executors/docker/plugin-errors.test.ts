import { expect, test } from 'vitest';
import { Task } from '../../../api/swarmkit.js';
import { namingPlugin } from './plugin-errors.js';

const volume = (name) => ({ volumeOptions: { driverConfig: { name } } });
const task = Task.create({
  spec: { container: { mounts: [volume('nfs'), volume('local'), {}, volume('nfs'), volume('s3')] } },
  networks: ['overlay', 'vlan'].map((name) => ({ network: { driverState: { name } } })),
  logDriver: { name: 'loki' },
});

test.each([
  ['create data: VolumeDriver.Create: no room', ' (volume driver nfs or s3)'],
  ['failed to create endpoint: NetworkDriver.CreateEndpoint: no such tag', ' (network driver vlan)'],
  ['failed to initialize logging driver: connection refused', ' (log driver loki)'],
  ['No such image: nothing', ''],
])('%s', (message, added) => {
  expect(namingPlugin(message, task)).toBe(message + added);
});
