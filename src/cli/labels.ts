// The label flags of nodes, networks, secrets and the rest.

import { asText, commaList, loosePair, pairList } from '../compose/notation/values.js';
import { type Flag, flag } from './command.js';
import { usageError } from './errors.js';
import type { Flags } from './flags.js';

export const LABEL_FLAG: Flag = flag('-l, --label <key=value>', 'set a label');

export const LABEL_EDIT_FLAGS: readonly Flag[] = [
  flag('-l, --label <key=value>', 'replace all labels with these'),
  flag('--label-add <key=value>', 'add or change a label'),
  flag('--label-rm <key>', 'remove a label'),
];

export function editLabels(
  current: Readonly<Record<string, string>> | undefined,
  flags: Flags,
): Record<string, string> {
  const labels = new Map(flags.has('label') ? flags.list('label', loosePair, pairList) : Object.entries(current ?? {}));
  for (const key of flags.list('label-rm', asText, commaList)) {
    if (!labels.delete(key)) throw usageError(`--label-rm: there is no label "${key}"`);
  }
  return Object.fromEntries([...labels, ...flags.list('label-add', loosePair)]);
}
