// The keys with which our nodes sign their probes. They follow from the gossip keys, and so rotate with those.
import { createHmac } from 'node:crypto';
import type { Cluster } from '../../api/swarmkit.js';

const derived = new WeakMap<object, Buffer[]>();

export function probeKeysOf(cluster: Cluster | undefined): Buffer[] {
  const ring = cluster?.networkBootstrapKeys ?? [];
  const keys =
    derived.get(ring) ??
    ring
      .filter(({ subsystem }) => subsystem === 'networking:gossip')
      .sort((a, b) => a.lamportTime - b.lamportTime)
      .map(({ key }) => createHmac('sha256', key).update('starling probes').digest());
  derived.set(ring, keys);
  return keys;
}
