import { expect, test } from 'vitest';
import { replicatedService } from '../../test/support/dashboard.js';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { bind } from '../api/calls.js';
import { RevisionsDefinition } from '../api/starling.js';
import { ControlDefinition, UpdateServiceRequest_Rollback as Rollback } from '../api/swarmkit.js';
import { localChannel } from '../rpc/local.js';
import { ROUTES } from './routes.js';

test('a leader without the newer calls still scales, rolls back and restores, but only the version that was seen', async () => {
  const { clock } = simulatedRuntime();
  const service = replicatedService('web', 2, { specVersion: { index: 7 } });
  const writes = [];
  const record = async (request) => {
    writes.push(request);
    return { service };
  };
  const bindings = [
    bind(ControlDefinition, { getService: async () => ({ service }), updateService: record }),
    bind(RevisionsDefinition, { rollBackTo: record }),
  ];
  const identity = { nodeId: 'a', role: 'swarm-manager', clusterId: 'c' };
  const asked = {
    channel: localChannel(clock, bindings, { address: '', identity }),
    id: 'web',
    signal: new AbortController().signal,
  };
  for (const verb of ['scale', 'rollback', 'restore']) {
    const post = (specVersion) =>
      clock.run(
        ROUTES[`POST /api/services/:id/${verb}`]({ ...asked, body: { specVersion, replicas: 5, revision: 1 } }) as any,
      );
    await expect(post(6)).rejects.toThrow('has changed since you saw it');
    await post(7);
  }
  expect(writes).toMatchObject([
    { spec: { replicated: { replicas: 5 } } },
    { rollback: Rollback.PREVIOUS },
    { number: 1 },
  ]);
});
