import { kindOfNode, type Setting, settingUnknownTo } from '../api/capabilities.js';
import { failedPrecondition } from '../api/errors.js';
import type { Membership } from '../api/replication.js';

import type { View } from '../store/view.js';

/** A stock manager drops the fields that it does not know, and would run the tasks without them once it leads. */
export function checkManagersKnow(membership: Membership, view: View, settings: readonly Setting[]): void {
  if (settings.length === 0) return;
  for (const { nodeId, implementation } of membership.members()) {
    const node = view.get('node', nodeId);
    if (implementation === 'starling' || !node || kindOfNode(node) === 'starling') continue;
    const dropped = settings.filter((setting) => settingUnknownTo(node, [setting]));
    if (dropped.length === 0) continue;
    const names = dropped.map(({ name, since }) => `${name} (Docker ${since} and later)`).join(', ');
    const manager = `the manager ${node.description?.hostname} runs Docker ${node.description?.engine?.engineVersion}`;
    throw failedPrecondition(`cannot use ${names}: ${manager}, which would drop that. Upgrade or demote it first`);
  }
}
