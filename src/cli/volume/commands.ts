// Cluster volumes, which CSI plugins provide. The commands for local volumes have a file each.

import { equal } from '../../api/equal.js';
import { labelsOf, nameOf } from '../../api/objects.js';
import * as api from '../../api/swarmkit.js';
import { oneOf } from '../../compose/notation/values.js';
import { driverOf } from '../../model/volumes.js';
import { type Command, flag } from '../command.js';
import type { Context } from '../context.js';
import { CliError } from '../errors.js';
import { editLabels, LABEL_EDIT_FLAGS } from '../labels.js';
import { commonFilters, inspection, listing } from '../listing.js';
import { change, find, list, namer } from '../lookup.js';
import { toJson } from '../output/json.js';
import { type Detail, details, mapDetails, pairsText, section } from '../output/layout.js';
import type { Line } from '../output/text.js';
import { plural, sizeText, sortByName, wordOf } from '../output/units.js';
import { backup } from './backup.js';
import { backups } from './backups.js';
import { AVAILABILITIES, AVAILABILITY_FLAG, create } from './create.js';
import { withLocal } from './ls-local.js';
import { move } from './move.js';
import { prune } from './prune.js';
import { release } from './release.js';
import { restore } from './restore.js';
import { use } from './use.js';

function statusOf({ pendingDelete, volumeInfo, publishStatus }: api.Volume): string {
  if (pendingDelete) return 'pending removal';
  if (!volumeInfo?.volumeId) return 'pending creation';
  return publishStatus.length > 0 ? `in use (${plural(publishStatus.length, 'node')})` : 'created';
}

const availabilityOf = ({ spec }: api.Volume): string =>
  api.VolumeSpec_VolumeAvailability[spec?.availability ?? AVAILABILITIES.active];

async function page(context: Context, volume: api.Volume): Promise<Line[]> {
  const { spec, volumeInfo, publishStatus } = volume;
  const access = spec?.accessMode;
  const nodeName = await namer(
    context,
    'node',
    publishStatus.map(({ nodeId }) => nodeId),
  );
  const publications = publishStatus.map(
    ({ nodeId, state, message }): Detail => [
      `  ${nodeName(nodeId)}`,
      `${api.VolumePublishStatus_State[state]}${message && `: ${message}`}`,
    ],
  );
  return details([
    ['ID', volume.id],
    ['Name', nameOf(volume)],
    ...section('Labels', mapDetails(labelsOf(volume), '  ')),
    ['Group', spec?.group],
    ['Driver', driverOf(volume)],
    ...mapDetails(spec?.driver?.options, '  '),
    ['Type', access?.block ? 'block' : `mount ${access?.mount?.fsType ?? ''}`.trim()],
    ['Scope', access && wordOf(api.VolumeAccessMode_Scope[access.scope])],
    ['Sharing', access && wordOf(api.VolumeAccessMode_Sharing[access.sharing])],
    ['Availability', availabilityOf(volume)],
    ['Status', statusOf(volume)],
    ['Plugin ID', volumeInfo?.volumeId],
    ['Capacity', volumeInfo?.capacityBytes ? sizeText(volumeInfo.capacityBytes) : undefined],
    ['Reachable From', volumeInfo?.accessibleTopology.map(({ segments }) => pairsText(segments)).join('; ')],
    ...section('Published On', publications),
  ]);
}

export const commands: readonly Command[] = [
  create,
  withLocal(
    listing<api.Volume>({
      name: 'ls',
      aliases: ['list'],
      summary: 'List cluster volumes',
      examples: ['volume ls', 'volume ls --filter group=media'],
      header: ['ID', 'Name', 'Group', 'Driver', 'Availability', 'Status'],
      watches: ['volume'],
      filters: {
        ...commonFilters((volume: api.Volume) => volume),
        group: ({ spec }, value) => spec?.group === value,
        driver: (volume, value) => driverOf(volume) === value,
      },
      read: async (context) => sortByName(await list(context, 'volume'), nameOf),
      id: ({ id }) => id,
      cells: (volume) => [
        volume.id,
        nameOf(volume),
        volume.spec?.group ?? '',
        driverOf(volume),
        availabilityOf(volume),
        statusOf(volume),
      ],
      json: (volume) => toJson(volume, ['volume']),
    }),
  ),
  move,
  release,
  use,
  prune,
  inspection({ kind: 'volume', examples: ['volume inspect db'], page }),
  {
    name: 'update',
    args: '<volume>',
    summary: "Change a volume's availability or labels",
    examples: ['volume update db --availability drain'],
    flags: [AVAILABILITY_FLAG, ...LABEL_EDIT_FLAGS],
    run: (context, [reference = ''], flags) =>
      change(context, 'volume', reference, async ({ id, meta, spec: before = api.VolumeSpec.create() }) => {
        const annotations = before.annotations && {
          ...before.annotations,
          labels: editLabels(before.annotations.labels, flags),
        };
        const spec = {
          ...before,
          annotations,
          availability: flags.parsed('availability', oneOf(AVAILABILITIES)) ?? before.availability,
        };
        if (equal(spec, before)) throw new CliError('no changes detected');
        await context.control.updateVolume({ volumeId: id, volumeVersion: meta?.version, spec });
        context.print(id);
      }),
  },
  {
    name: 'remove',
    aliases: ['rm'],
    args: '<volume...>',
    summary: 'Remove a volume that no task uses, and its data',
    examples: ['volume rm db'],
    flags: [flag('-f, --force', 'only forget it, even if it is in use, and leave its storage as it is')],
    run: (context, args, flags) =>
      context.forEach(args, async (reference) => {
        await context.control.removeVolume({
          volumeId: (await find(context, 'volume', reference)).id,
          force: flags.on('force'),
        });
        context.print(reference);
      }),
  },
  backup,
  backups,
  restore,
];
