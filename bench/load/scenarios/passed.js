// As `writes`, but to a follower, which passes each call on. A stock follower refuses them.
import { measureRounds } from './writes.js';

export { defaults } from './writes.js';

export function run(cluster, options, result) {
  const follower = cluster.managers.find((manager) => manager !== cluster.leader);
  if (!follower) throw new Error('none of the given addresses is a follower');
  return measureRounds(cluster, follower, options, result);
}
