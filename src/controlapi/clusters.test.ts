import { beforeEach, expect, test } from 'vitest';
import { controlPlane } from '../../test/support/control.js';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { Cluster, WatchMessage } from '../api/swarmkit.js';
import { encode } from '../api/wire.js';
import { createRoot } from '../ca/signing.js';

const root = createRoot(simulatedRuntime());
const GOSSIP_KEY = Buffer.from('sixteen byte key');
let plane;

beforeEach(async () => {
  const rootCa = { ...root, joinTokens: { worker: 'w', manager: 'm' } };
  plane = await controlPlane({ cluster: { rootCa, networkBootstrapKeys: [{ key: GOSSIP_KEY }] } });
});

async function update(fields, rotation) {
  const { meta, spec } = (await plane.control.getCluster({ clusterId: 'cluster' })).cluster;
  const request = { clusterId: 'cluster', clusterVersion: meta.version, spec: { ...spec, ...fields }, rotation };
  return (await plane.control.updateCluster(request)).cluster;
}

test('one token rotates without the other', async () => {
  const { joinTokens } = (await update({}, { workerJoinToken: true })).rootCa;
  expect(joinTokens).toMatchObject({ worker: expect.stringMatching(/^SWMTKN-1-/), manager: 'm' });
});

test('no key leaves in a reply, a list or a watch', async () => {
  const watch = plane.watch({ entries: [{ kind: 'cluster', action: 2 }], includeOldObject: true });
  const reply = await update({ encryptionConfig: { autoLockManagers: true }, caConfig: { forceRotate: '1' } });
  const { clusters } = await plane.control.listClusters();
  expect(watch.messages).toHaveLength(2);
  const shown = Buffer.concat([
    encode(Cluster, reply),
    encode(Cluster, clusters[0]),
    encode(WatchMessage, watch.messages[1]),
  ]);
  const { rootCa, unlockKeys } = plane.view.get('cluster', 'cluster');
  for (const key of [rootCa.caKey, rootCa.rootRotation.caKey, unlockKeys[0].key, GOSSIP_KEY]) {
    expect(key.length).toBeGreaterThan(0);
    expect(shown.includes(key)).toBe(false);
  }
  expect(shown.includes(rootCa.caCert)).toBe(true);
});

test.each([
  [{ annotations: { name: 'prod' } }, 'modification of cluster name is not allowed'],
  [{ dispatcher: { heartbeatPeriod: { seconds: -1 } } }, 'cannot be a negative duration'],
  [{ dispatcher: { heartbeatPeriod: { nanos: 5 } } }, 'HeartbeatPeriod cannot be less than'],
  [{ acceptancePolicy: { policies: [{ autoaccept: true }] } }, 'AcceptancePolicy is not supported'],
  [{ caConfig: { nodeCertExpiry: { seconds: 60 } } }, 'minimum certificate expiry'],
])('refuses %j', async (fields, cause) => {
  await expect(update(fields)).rejects.toThrow(cause);
});
