import {
  type Topology,
  VolumeAccessMode_Scope,
  VolumeAccessMode_Sharing,
  VolumeSpec,
  VolumeSpec_VolumeAvailability,
} from '../../api/swarmkit.js';
import { asText, bytes, commaList, loosePair, oneOf, pair, pairList } from '../../compose/notation/values.js';
import { type Command, type Flag, flag } from '../command.js';
import { usageError } from '../errors.js';
import type { Flags } from '../flags.js';
import { editLabels, LABEL_FLAG } from '../labels.js';

const { ACTIVE, PAUSE, DRAIN } = VolumeSpec_VolumeAvailability;
const { NONE, READ_ONLY, ONE_WRITER, ALL } = VolumeAccessMode_Sharing;

export const AVAILABILITIES = { active: ACTIVE, pause: PAUSE, drain: DRAIN };
const SCOPES = { single: VolumeAccessMode_Scope.SINGLE_NODE, multi: VolumeAccessMode_Scope.MULTI_NODE };
const SHARINGS = { none: NONE, readonly: READ_ONLY, onewriter: ONE_WRITER, all: ALL };

export const AVAILABILITY_FLAG: Flag = flag('--availability <availability>', 'whether tasks may use it', {
  choices: Object.keys(AVAILABILITIES),
});

const topology = (text: string): Topology => ({ segments: Object.fromEntries(commaList(text).map(pair)) });

export function volumeSpec(name: string, flags: Flags): VolumeSpec {
  if (!flags.has('driver')) throw usageError('name its CSI plugin with --driver');
  const block = flags.text('type') === 'block';
  if (block && (flags.has('fs-type') || flags.has('mount-flag')))
    throw usageError('a block volume has no --fs-type or --mount-flag');
  const [requisite, preferred] = [
    flags.list('topology-required', topology),
    flags.list('topology-preferred', topology),
  ];
  const [requiredBytes, limitBytes] = [flags.parsed('required-bytes', bytes), flags.parsed('limit-bytes', bytes)];
  return VolumeSpec.create({
    annotations: { name, labels: editLabels({}, flags) },
    group: flags.text('group'),
    driver: { name: flags.text('driver'), options: Object.fromEntries(flags.list('opt', loosePair, pairList)) },
    accessMode: {
      scope: flags.parsed('scope', oneOf(SCOPES)),
      sharing: flags.parsed('sharing', oneOf(SHARINGS)),
      ...(block
        ? { block: {} }
        : { mount: { fsType: flags.text('fs-type'), mountFlags: flags.list('mount-flag', asText, commaList) } }),
    },
    secrets: flags
      .list('secret', (text) => pair(text.replace(/^([^=:]+):/, '$1=')))
      .map(([key, secret]) => ({ key, secret })),
    AccessibilityRequirements: requisite.length + preferred.length > 0 ? { requisite, preferred } : undefined,
    capacityRange: requiredBytes || limitBytes ? { requiredBytes, limitBytes } : undefined,
    availability: flags.parsed('availability', oneOf(AVAILABILITIES)),
  });
}

export const create: Command = {
  name: 'create',
  args: '<name>',
  summary: 'Create a cluster volume. A service mounts it with --mount type=cluster,source=NAME,target=PATH',
  examples: [
    'volume create --driver csi-nfs --required-bytes 10g db',
    'volume create -d csi-nfs --scope multi --sharing all --group media photos',
  ],
  flags: [
    flag('-d, --driver <plugin>', 'its CSI plugin'),
    flag('-o, --opt <key=value>', 'a parameter for the plugin'),
    LABEL_FLAG,
    flag('--group <group>', 'a group, any of whose volumes a mount of group:NAME takes'),
    flag('--scope <scope>', 'on how many nodes at once (default: single)', { choices: Object.keys(SCOPES) }),
    flag('--sharing <sharing>', 'how tasks share it (default: none)', { choices: Object.keys(SHARINGS) }),
    flag('--type <type>', 'how it appears (default: mount)', { choices: ['mount', 'block'] }),
    flag('--fs-type <type>', 'its file system'),
    flag('--mount-flag <flag>', 'an option for mounting it'),
    flag('--required-bytes <size>', 'its least size'),
    flag('--limit-bytes <size>', 'its greatest size'),
    flag('--topology-required <key=value,…>', 'a place, from one of which it must be reachable'),
    flag('--topology-preferred <key=value,…>', 'a place that is preferred'),
    flag('--secret <key=secret>', 'a secret to pass to the plugin under that key'),
    AVAILABILITY_FLAG,
  ],
  async run(context, [name = ''], flags) {
    const { volume } = await context.control.createVolume({ spec: volumeSpec(name, flags) });
    context.print(volume?.id ?? '');
  },
};
