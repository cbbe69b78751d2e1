// The keys with which stock nodes encrypt their gossip and their IPsec. Our own nodes use neither.
import { type Cluster, type EncryptionKey, EncryptionKey_Algorithm } from '../../api/swarmkit.js';
import { clusterOf } from '../../model/view.js';
import type { Random } from '../../runtime/random.js';
import { onAbort } from '../../runtime/signals.js';
import type { Term } from '../../store/term.js';

/** dockerd panics unless it gets both. */
const SUBSYSTEMS = ['networking:gossip', 'networking:ipsec'];
/** The last, the current and the next: nodes a rotation apart still share a key. */
const RING_SIZE = 3;
const KEY_BYTES = 16;
export const ROTATION_MS = 12 * 3_600_000;

/** Fills each ring, after dropping its oldest key if `rotate` says so. */
function withKeys(cluster: Cluster, random: Random, rotate: boolean): Cluster {
  // IPsec derives its SPIs from these times, so clusters should not all start from the same one.
  let clock = cluster.encryptionKeyLamportClock || random.bytes(2).readUInt16BE();
  const networkBootstrapKeys = SUBSYSTEMS.flatMap((subsystem): EncryptionKey[] => {
    const ring = cluster.networkBootstrapKeys
      .filter((key) => key.subsystem === subsystem)
      .sort((a, b) => a.lamportTime - b.lamportTime)
      .slice(rotate ? 1 : 0);
    const algorithm = EncryptionKey_Algorithm.AES_128_GCM;
    while (ring.length < RING_SIZE) {
      ring.push({ subsystem, algorithm, key: random.bytes(KEY_BYTES), lamportTime: ++clock });
    }
    return ring;
  });
  return { ...cluster, networkBootstrapKeys, encryptionKeyLamportClock: clock };
}

/** Rotates at fixed hours of the day, so that changes of leader cannot put it off for ever. */
export function keepGossipKeys({ head, runtime: { clock, random } }: Term): void {
  let due: 'fill' | 'rotate' | undefined = clusterOf(head)?.networkBootstrapKeys.length ? undefined : 'fill';
  const rotate = (): void => {
    due = 'rotate';
    head.wake();
    timer = clock.after(ROTATION_MS, rotate);
  };
  let timer = clock.after(ROTATION_MS - (clock.now() % ROTATION_MS), rotate);
  onAbort(head.signal, () => timer.cancel());
  head.addStage({
    name: 'gossip keys',
    changed() {},
    step() {
      const cluster = due && clusterOf(head);
      if (!cluster) return false;
      head.write((tx) => tx.update('cluster', withKeys(cluster, random, due === 'rotate')));
      due = undefined;
      return true;
    },
  });
}
