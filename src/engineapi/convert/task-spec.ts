// What a task runs: a service's `TaskTemplate`, and a task's `Spec`.
import { invalidArgument } from '../../api/errors.js';
import { PluginPrivilege, PluginSpec } from '../../api/starling.js';
import * as api from '../../api/swarmkit.js';
import { encode } from '../../api/wire.js';
import { driver, platform, resources } from './common.js';
import { containerSpec } from './container.js';
import { networkAttachmentConfig } from './network.js';
import { ALWAYS, checked, IF_SET, record, type Shape, struct, via } from './shape.js';
import { choice, counter, duration, flag, hyphenated, int64, list, text, texts, uint64 } from './values.js';

const PLUGIN_TYPE_URL = 'types.docker.com/RuntimePlugin';

const pluginSpec = via(
  struct(PluginSpec, {
    name: ['name', text],
    remote: ['remote', text],
    privileges: [
      'privileges',
      list(
        struct(PluginPrivilege, { name: ['name', text], description: ['description', text], value: ['value', texts] }),
      ),
    ],
    disabled: ['disabled', flag],
    env: ['env', texts],
  }),
  (spec) =>
    api.GenericRuntimeSpec.create({
      kind: 'plugin',
      payload: { typeUrl: PLUGIN_TYPE_URL, value: encode(PluginSpec, spec) },
    }),
  ({ payload }) => {
    try {
      return PluginSpec.decode(payload?.value ?? Buffer.alloc(0));
    } catch {
      // One service with a damaged payload must not hide every other from a listing.
      return PluginSpec.create();
    }
  },
);

/** Docker shows the limit on processes with the other limits, but the protocol keeps it in the container's spec. */
type Limits = api.Resources & { pids?: number };

const limits = record<Limits>(api.Resources.create(), {
  NanoCPUs: ['nanoCpus', int64],
  MemoryBytes: ['memoryBytes', int64],
  Pids: ['pids', int64, { since: 41 }],
});

const requirements = checked(
  struct(api.ResourceRequirements, {
    Limits: ['limits', limits],
    Reservations: ['reservations', resources],
    SwapBytes: ['swapBytes', int64, { show: 'set', since: 52 }],
    MemorySwappiness: ['memorySwappiness', int64, { show: 'set', since: 52 }],
  }),
  (value) => {
    if (value.swapBytes === undefined || value.limits?.memoryBytes) return value;
    throw invalidArgument('memory swap provided, but no memory-limit was set');
  },
);

const condition = choice(api.RestartPolicy_RestartCondition, 'invalid RestartCondition:', hyphenated);

const restartPolicy = struct(api.RestartPolicy, {
  Condition: [
    'condition',
    { ...condition, read: (json, at) => condition.read(json === '' ? 'any' : json, at) },
    { absent: '' },
  ],
  Delay: ['delay', duration, IF_SET],
  MaxAttempts: ['maxAttempts', uint64, ALWAYS],
  Window: ['window', duration, IF_SET],
});

const preference = struct(api.PlacementPreference, {
  Spread: ['spread', struct(api.SpreadOver, { SpreadDescriptor: ['spreadDescriptor', text, ALWAYS] }), ALWAYS],
});

const placement = struct(api.Placement, {
  Constraints: ['constraints', texts],
  Preferences: ['preferences', checked(list(preference), (all) => all.filter(({ spread }) => spread))],
  MaxReplicas: ['maxReplicas', uint64, { since: 40 }],
  Platforms: ['platforms', list(platform)],
});

type Shown = api.TaskSpec & { runtime?: string };

const shown = struct<Shown>(api.TaskSpec, {
  ContainerSpec: ['container', containerSpec],
  PluginSpec: ['generic', pluginSpec],
  NetworkAttachmentSpec: [
    'attachment',
    struct(api.NetworkAttachmentSpec, { ContainerID: ['containerId', text, ALWAYS] }),
  ],
  Resources: ['resources', requirements],
  RestartPolicy: ['restart', restartPolicy],
  Placement: ['placement', placement],
  Networks: ['networks', list(networkAttachmentConfig)],
  LogDriver: ['logDriver', driver],
  ForceUpdate: ['forceUpdate', counter, ALWAYS],
  Runtime: ['runtime', text],
});

function stored({ runtime: _, ...spec }: Shown): api.TaskSpec {
  if (!spec.resources?.limits) return spec;
  const { pids = 0, ...rest } = spec.resources.limits as Limits;
  const container = spec.container && { ...spec.container, pidsLimit: pids };
  return { ...spec, container, resources: { ...spec.resources, limits: rest } };
}

function show(spec: api.TaskSpec, runtime: string): Shown {
  const generic = spec.generic?.kind === 'plugin' ? spec.generic : undefined;
  const pids = spec.container?.pidsLimit;
  if (!pids) return { ...spec, generic, runtime };
  const withPids: Limits = { ...api.Resources.create(), ...spec.resources?.limits, pids };
  return { ...spec, generic, runtime, resources: { ...spec.resources, limits: withPids } };
}

export const taskSpec: Shape<api.TaskSpec> = via(shown, stored, (spec) =>
  show(spec, spec.attachment ? 'attachment' : ''),
);

function ofItsRuntime({ container, generic, attachment: _, ...spec }: Shown): api.TaskSpec {
  const runtime = spec.runtime || 'container';
  if (runtime !== 'container' && runtime !== 'plugin') {
    throw invalidArgument(`unsupported runtime ${JSON.stringify(runtime)}: it must be container or plugin`);
  }
  if (runtime === 'container' && container) return stored({ ...api.TaskSpec.create(), ...spec, container });
  if (runtime === 'plugin' && generic) return stored({ ...api.TaskSpec.create(), ...spec, generic });
  const needed = runtime === 'plugin' ? 'PluginSpec' : 'ContainerSpec';
  throw invalidArgument(`mismatched Runtime and *Spec fields: TaskTemplate.${needed} is missing`);
}

export const taskTemplate: Shape<api.TaskSpec> = via(shown, ofItsRuntime, (spec) =>
  show(spec, spec.generic?.kind ?? 'container'),
);
