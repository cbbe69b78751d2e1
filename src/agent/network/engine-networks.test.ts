import { expect, test } from 'vitest';
import { simulatedRuntime } from '../../../test/support/runtime.js';
import { Network } from '../../api/swarmkit.js';
import { Directory } from './directory.js';
import { EngineNetworks } from './engine-networks.js';

test('tasks that arrive together share the calls that make their network, and then one that finds it', async () => {
  const [calls, made] = [[], []];
  const json = async (method, route, { body }) => {
    calls.push(`${method} ${route}`);
    return method === 'GET' ? [...made] : made.push({ ...body, Id: 'local' }) && { Id: 'local' };
  };
  const networks = new EngineNetworks(simulatedRuntime(), new AbortController().signal, { json }, new Directory());
  const spec = { annotations: { name: 'backend' }, driverConfig: { name: 'overlay' } };
  const network = Network.fromPartial({ id: 'n', spec });
  const arrive = () => Promise.all(Array.from({ length: 10 }, (_, i) => networks.hold(`t${i}`, [network])));
  await arrive();
  expect(calls.splice(0)).toEqual(['GET /networks', 'GET /networks', 'POST /networks/create']);
  await arrive();
  expect(calls.splice(0)).toEqual(['GET /networks']);
  made.length = 0;
  await arrive();
  expect(calls).toContain('POST /networks/create');
});
