// The commands about local volumes.
import { parseDuration } from '../../../src/api/time.js';
import { copyRows } from '../../../src/model/volume-rows.js';
import { splitOption } from './options.js';

const request = ([name, ...words]) => ({ name, ...Object.fromEntries(words.map(splitOption)) });

export const VOLUME_COMMANDS = {
  /** `move NAME to=NODE [from=NODE]` */
  move: (world, words) => world.call('moveVolume', request(words)),
  /** These three take `NAME [node=NODE]`. */
  release: (world, words) => world.call('releaseVolume', request(words)),
  use: (world, words) => world.call('useVolume', request(words)),
  async prune(world, words) {
    const { removed, errors } = await world.call('pruneVolume', request(words));
    return [...removed.map(({ hostname }) => `pruned on ${hostname}`), ...errors.map((text) => `error: ${text}`)];
  },
  async copies(world) {
    const { volumes } = await world.call('listLocalVolumes', {});
    const rows = volumes.sort((a, b) => a.name.localeCompare(b.name)).flatMap(copyRows);
    return rows.map(({ name, node, state, users, note }) =>
      [`${name} on ${node}: ${state}`, users.length > 0 && `for ${users.toSorted().join(' ')}`, note && `(${note})`]
        .filter(Boolean)
        .join(' '),
    );
  },
  /** `passes [take=1s] [live|final|verify=ERROR]`: how each pass of a copy goes from now on. */
  passes({ disks }, words) {
    const { take = '0s', ...faults } = Object.fromEntries(words.map(splitOption));
    Object.assign(disks, { passMs: () => parseDuration(take), faults });
  },
  /** `delete-volume NAME NODE` and `empty-volume NAME NODE` go behind the cluster's back. */
  'delete-volume'({ disks }, [name, node]) {
    disks.on(node).delete(name);
    disks.tampered.add(node);
  },
  'empty-volume': ({ disks }, [name, node]) => void disks.on(node).set(name, 'nothing'),
  'cluster-volumes': (world, [policy]) =>
    world.write((tx) => {
      const [cluster] = tx.all('cluster');
      const annotations = { ...cluster.spec.annotations, labels: { 'starling.volumes': policy } };
      tx.update('cluster', { ...cluster, spec: { ...cluster.spec, annotations } });
    }),
};
