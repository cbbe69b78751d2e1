// Devices that nodes find through CDI specs. Each is a named generic resource: `nvidia.com/gpu=0` is one of kind `gpu`.
import { own } from '../api/objects.js';
import type { GenericResource, NodeDescription } from '../api/swarmkit.js';
import { kindOf } from './generic-resources.js';

export interface FoundDevice {
  /** In full, such as `nvidia.com/gpu=0`. */
  readonly name: string;
  /** Other full names of the same device. */
  readonly aliases: readonly string[];
}

/** One term of the label `starling.reserve-devices`. */
export interface DeviceChoice {
  /** The generic resource's kind. */
  readonly kind: string;
  /** The end of a full name, such as `gpu=0`, or all of it. Undefined means every device of the kind. */
  readonly name: string | undefined;
}

/** An engine label: for each device with several names, all of them joined by `|`. Commas part the devices. */
const ALIASES_LABEL = 'starling.device-aliases';
const FULL_NAME = /^[a-z][\w.-]*\/([a-z][\w.-]*)=[a-z0-9][\w.:-]*$/i;

/** Undefined unless it is the full name of a CDI device. */
export function kindOfDevice(name: string): string | undefined {
  return FULL_NAME.exec(name)?.[1];
}

export function readDeviceChoice(text: string): DeviceChoice {
  const kind = kindOfDevice(text) ?? kindOfDevice(`any/${text}`);
  if (!kind) throw new Error(`${JSON.stringify(text)} is not a device, such as gpu=0, nvidia.com/gpu=0 or gpu=all`);
  return { kind, name: text.endsWith('=all') ? undefined : text };
}

export function withDevices(description: NodeDescription, devices: readonly FoundDevice[]): NodeDescription {
  const { engine, resources } = description;
  if (!engine || !resources || devices.length === 0) return description;
  const found = devices.map(({ name }) => ({ namedResourceSpec: { kind: kindOfDevice(name) ?? '', value: name } }));
  const names = devices.flatMap(({ name, aliases }) => (aliases.length > 0 ? [name, ...aliases].join('|') : []));
  return {
    ...description,
    engine: names.length > 0 ? { ...engine, labels: { ...engine.labels, [ALIASES_LABEL]: names.join(',') } } : engine,
    resources: { ...resources, generic: [...resources.generic, ...found] },
  };
}

/** Every name of a named resource. One that the node's owner declared has only `KIND=VALUE`. */
function namesOf(description: NodeDescription | undefined, resource: GenericResource): string[] {
  const value = resource.namedResourceSpec?.value ?? '';
  if (!kindOfDevice(value)) return [`${kindOf(resource)}=${value}`];
  const lists = own(description?.engine?.labels, ALIASES_LABEL)?.split(',') ?? [];
  return lists.find((list) => list.startsWith(`${value}|`))?.split('|') ?? [value];
}

export function isChosen(
  description: NodeDescription | undefined,
  resource: GenericResource,
  { kind, name }: DeviceChoice,
): boolean {
  if (!resource.namedResourceSpec || kindOf(resource) !== kind) return false;
  return !name || namesOf(description, resource).some((each) => each === name || each.endsWith(`/${name}`));
}

/** The CDI devices among a task's resources. */
export function devicesAmong(resources: readonly GenericResource[]): string[] {
  return resources.map((resource) => resource.namedResourceSpec?.value ?? '').filter(kindOfDevice);
}

/**
 * A device must not be offered twice. So it is left out if the node's owner declared its kind, or declared it under
 * another kind by the start of its ID, as in `NVIDIA-GPU=GPU-45cbf7b3`.
 */
export function withoutDeclaredDevices(description: NodeDescription): NodeDescription {
  const { resources } = description;
  if (!resources) return description;
  const isDevice = (resource: GenericResource): boolean => devicesAmong([resource]).length > 0;
  const declared = resources.generic.filter((resource) => !isDevice(resource));
  const isDeclared = (device: GenericResource): boolean =>
    declared.some((other) => {
      const id = other.namedResourceSpec?.value ?? '';
      const sameId = id.length >= 8 && namesOf(description, device).some((name) => name.includes(`=${id}`));
      return sameId || kindOf(other) === kindOf(device);
    });
  const generic = resources.generic.filter((resource) => !isDevice(resource) || !isDeclared(resource));
  return { ...description, resources: { ...resources, generic } };
}
