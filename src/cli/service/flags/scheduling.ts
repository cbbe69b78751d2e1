// The flags for how many tasks run, where, and with what resources.

import {
  Annotations,
  type GenericResource,
  Placement,
  type PlacementPreference,
  ResourceRequirements,
  Resources,
  ResourceType,
} from '../../../api/swarmkit.js';
import { MODES, platform, setReplicas } from '../../../compose/notation/scheduling.js';
import { containerOf, taskOf } from '../../../compose/notation/spec.js';
import {
  asText,
  bytes,
  commaList,
  count,
  integer,
  nanoCpus,
  oneOf,
  pair,
  pairList,
} from '../../../compose/notation/values.js';
import { amountOf, checkGenericReservations, kindOf, parseGenericResources } from '../../../model/generic-resources.js';
import { usageError } from '../../errors.js';
import { collection, custom, dictionary, field, inSection, listAt, type Setting, whole, within } from './setting.js';

const annotations = within(whole, 'annotations', Annotations);
const placement = within(taskOf, 'placement', Placement);
const resources = within(taskOf, 'resources', ResourceRequirements);
const limits = within(resources, 'limits', Resources);
const reservations = within(resources, 'reservations', Resources);

const RESOURCE_TYPES = {
  task: ResourceType.TASK,
  secret: ResourceType.SECRET,
  config: ResourceType.CONFIG,
  volume: ResourceType.VOLUME,
};

export const SERVICE: readonly Setting[] = inSection('Service', [
  field('--name <name>', "the service's name", annotations, 'name', asText),
  dictionary('-l, --label <key=value>', 'labels of the service', annotations, 'labels'),
  custom(
    '--mode <mode>',
    'how it runs',
    oneOf(MODES),
    (spec, mode) => Object.assign(spec, { replicated: undefined }, mode()),
    {
      only: 'create',
      choices: Object.keys(MODES),
    },
  ),
  custom('--replicas <n>', 'how many tasks run, or complete in a job (default: 1)', count, setReplicas),
  custom(
    '--max-concurrent <n>',
    "how many of a job's tasks run at once (default: all)",
    count,
    ({ replicatedJob }, limit) => {
      if (!replicatedJob) throw usageError('--max-concurrent needs --mode replicated-job');
      replicatedJob.maxConcurrent = limit;
    },
  ),
  collection('--index <key=value>', 'keys that a watch can select it by', listAt(annotations, 'indices'), {
    parse: (text) => ({ key: pair(text)[0], val: pair(text)[1] }),
    split: pairList,
    key: ({ key, val }) => `${key}=${val}`,
  }),
  collection(
    '--resource-ref <type=id>',
    'secrets and configs for a runtime other than containers',
    listAt(taskOf, 'resourceReferences'),
    {
      parse: (text) => ({ resourceType: oneOf(RESOURCE_TYPES)(pair(text)[0]), resourceId: pair(text)[1] }),
      split: pairList,
      key: ({ resourceId }) => resourceId,
      keyName: 'id',
    },
  ),
]);

function preference(text: string): PlacementPreference {
  const [strategy, spreadDescriptor] = pair(text);
  if (strategy.toLowerCase() !== 'spread') throw new Error('expected spread=LABEL, such as spread=node.labels.zone');
  return { spread: { spreadDescriptor } };
}

function genericResources(text: string): GenericResource[] {
  const wanted = parseGenericResources(text);
  checkGenericReservations(wanted);
  return wanted;
}

const unspaced = (text: string): string => text.replaceAll(' ', '');

export const SCHEDULING: readonly Setting[] = inSection('Placement and resources', [
  collection(
    '--constraint <expression>',
    'what a node must meet, such as node.labels.zone==east',
    listAt(placement, 'constraints'),
    {
      parse: asText,
      split: commaList,
      key: unspaced,
      matches: (constraint, text) => unspaced(constraint) === unspaced(text),
    },
  ),
  collection(
    '--placement-pref <spread=label>',
    'labels to spread its tasks over, outermost first',
    listAt(placement, 'preferences'),
    {
      parse: preference,
      split: commaList,
      key: ({ spread }) => `spread=${spread?.spreadDescriptor}`,
    },
  ),
  collection('--platform <os/architecture>', 'the platforms that its image runs on', listAt(placement, 'platforms'), {
    parse: platform,
    split: commaList,
    key: ({ os, architecture }) => (architecture ? `${os}/${architecture}` : os),
  }),
  custom('--replicas-max-per-node <n>', 'the most tasks on one node (default: no limit)', count, (spec, limit) => {
    if (spec.global || spec.globalJob) throw usageError('--replicas-max-per-node needs a replicated service or job');
    placement(spec).maxReplicas = limit;
  }),
  field('--cpu-reservation <cores>', 'the cores set aside for each task', reservations, 'nanoCpus', nanoCpus, {
    aliases: ['reserve-cpu'],
  }),
  field('--memory-reservation <size>', 'the memory set aside for each task', reservations, 'memoryBytes', bytes, {
    aliases: ['reserve-memory'],
  }),
  collection(
    '--generic-resource <kind=count>',
    'other resources for each task, such as gpu=2',
    listAt(reservations, 'generic'),
    {
      parse: genericResources,
      key: kindOf,
      matches: (resource, text) => text === `${kindOf(resource)}=${amountOf(resource)}`,
      keyName: 'kind',
      aliases: ['generic-resources'],
    },
  ),
  field('--cpu-limit <cores>', 'the most cores that a task may use', limits, 'nanoCpus', nanoCpus, {
    aliases: ['limit-cpu'],
  }),
  field('--memory-limit <size>', 'the most memory that it may use', limits, 'memoryBytes', bytes, {
    aliases: ['limit-memory'],
  }),
  field('--memory-swap <size>', 'the swap that it may use on top, or -1 for any', resources, 'swapBytes', (text) =>
    text === '-1' ? -1 : bytes(text),
  ),
  field(
    '--memory-swappiness <percent>',
    'how readily it is swapped out',
    resources,
    'memorySwappiness',
    integer(-1, 100),
  ),
  field('--pids-limit <n>', 'the most processes that it may have', containerOf, 'pidsLimit', integer(-1), {
    aliases: ['limit-pids'],
  }),
]);
