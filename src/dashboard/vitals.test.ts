import { expect, test } from 'vitest';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { soloStore } from '../../test/support/store.js';
import { bind } from '../api/calls.js';
import { SchedulingDefinition } from '../api/starling.js';
import { ControlDefinition } from '../api/swarmkit.js';
import { localChannel } from '../rpc/local.js';
import { childController } from '../runtime/signals.js';
import { followVitals } from './vitals.js';

test.each([true, false])('pages are told whether the leader is an older one: %s', async (older) => {
  const runtime = simulatedRuntime();
  const bindings = [
    bind(ControlDefinition, { listNodes: async () => ({ nodes: [] }), listNetworks: async () => ({ networks: [] }) }),
    ...(older ? [] : [bind(SchedulingDefinition, { assessServices: async () => ({ assessments: [] }) })]),
  ];
  const identity = { nodeId: 'a', role: 'swarm-manager', clusterId: 'c' };
  const channel = localChannel(runtime.clock, bindings, { address: '', identity });
  const told = [];
  const life = childController();
  void followVitals(runtime, channel, soloStore(runtime).store, (vitals) => told.push(vitals), life.signal);
  await runtime.clock.until(() => told.length > 0);
  life.abort();
  expect(told[0].olderLeader).toBe(older);
});
