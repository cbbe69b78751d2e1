// `volume ls --local`: each copy of each named local volume.
import { LocalVolumesDefinition } from '../../api/starling.js';
import { toTimestamp } from '../../api/time.js';
import { listed } from '../../model/checks.js';
import { type CopyRow, copyRows } from '../../model/volume-rows.js';
import { type Command, flag } from '../command.js';
import type { Context } from '../context.js';
import { listing } from '../listing.js';
import { toned } from '../output/text.js';
import { ago, sizeText, sortByName } from '../output/units.js';

/** A listing that is watched measures only once. */
const measured = new WeakSet<Context>();

const localListing = listing<CopyRow>({
  name: 'ls',
  summary: '',
  examples: [],
  header: ['Name', 'Node', 'Copy', 'Since', 'Size', 'Used By', 'Note'],
  watches: ['task'],
  filters: {
    name: (row, value) => row.name.startsWith(value),
    node: (row, value) => row.node === value || row.nodeId === value,
    copy: (row, value) => row.state === value,
  },
  async read(context, _, flags) {
    const measure = !measured.has(context) && !flags.on('quiet');
    measured.add(context);
    const { volumes } = await context.client(LocalVolumesDefinition).listLocalVolumes({ names: [], measure });
    return sortByName(volumes, ({ name }) => name).flatMap(copyRows);
  },
  id: ({ name }) => name,
  cells: (row) => [
    row.name,
    row.node,
    toned(row.state, row.state === 'newest' ? 'good' : undefined),
    ago(toTimestamp(row.since)),
    row.bytes === undefined ? '' : sizeText(row.bytes),
    listed(row.users),
    toned(row.note, row.needsAttention ? 'warn' : undefined),
  ],
  json: (row) => ({ ...row, since: new Date(row.since).toISOString() }),
});

export function withLocal(ls: Command): Command {
  return {
    ...ls,
    examples: [...ls.examples, 'volume ls --local'],
    flags: [
      flag('--local', "list each node's copy of the local volumes instead. Filters: name, node, copy"),
      ...(ls.flags ?? []),
    ],
    run: (context, args, flags) => (flags.on('local') ? localListing : ls).run(context, args, flags),
  };
}
