// Finds the devices that the Engine can give to a container, in its folders of CDI specs.
import { readdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../../../api/errors.js';
import { type FoundDevice, kindOfDevice } from '../../../model/devices.js';

const MAX_SPEC_BYTES = 4 << 20;
const MAX_DEVICES = 256;

interface SpecDevice {
  readonly name: string;
  /** The host's device files that it stands for. */
  readonly files: string;
}

interface Spec {
  readonly kind?: unknown;
  readonly devices?: readonly {
    readonly name?: unknown;
    readonly containerEdits?: {
      readonly deviceNodes?: readonly { readonly path?: unknown; readonly hostPath?: unknown }[];
    };
  }[];
}

/** JSON or YAML. Throws for what is no spec. */
export async function parseSpec(text: string): Promise<SpecDevice[]> {
  const { parse } = await import('yaml');
  const spec: Spec | null = parse(text, { schema: 'failsafe', customTags: ['null'], merge: true, logLevel: 'error' });
  if (typeof spec?.kind !== 'string' || !Array.isArray(spec.devices)) throw new Error('it needs a kind and devices');
  return (spec.devices as NonNullable<Spec['devices']>).map((device) => {
    const name = `${spec.kind}=${device?.name ?? ''}`;
    if (!kindOfDevice(name)) throw new Error(`${JSON.stringify(name)} is not the name of a device`);
    const nodes = [device.containerEdits?.deviceNodes ?? []].flat();
    return {
      name,
      files: nodes
        .map((node) => node?.hostPath || node?.path)
        .sort()
        .join(),
    };
  });
}

/** Vendors list a device under its number and under its ID, and list `all` beside the single ones. */
export function distinctDevices(listed: readonly SpecDevice[]): FoundDevice[] {
  const byFiles = new Map<string, { name: string; aliases: string[] }>();
  const vendorKind = (name: string): string => name.slice(0, name.indexOf('='));
  const isAll = (name: string): boolean => name.endsWith('=all');
  const withSingles = new Set(listed.flatMap(({ name }) => (isAll(name) ? [] : vendorKind(name))));
  for (const { name, files } of new Map(listed.map((device) => [device.name, device])).values()) {
    if (isAll(name) && withSingles.has(vendorKind(name))) continue;
    const key = files ? `${kindOfDevice(name)} ${files}` : name;
    const same = byFiles.get(key);
    if (same) same.aliases.push(name);
    else byFiles.set(key, { name, aliases: [] });
  }
  return [...byFiles.values()];
}

/** As in the Engine, a later folder's device replaces an earlier one's of the same name. */
export async function findDevices(folders: readonly string[]): Promise<{ devices: FoundDevice[]; problems: string[] }> {
  const listed: SpecDevice[] = [];
  const problems: string[] = [];
  for (const folder of folders) {
    const names = await readdir(folder).catch(() => []);
    for (const path of names
      .filter((name) => /\.(json|ya?ml)$/i.test(name))
      .sort()
      .map((name) => join(folder, name))) {
      try {
        if (!/\.(json|yaml)$/.test(path)) throw new Error('the Engine reads only names that end in .json or .yaml');
        if ((await stat(path)).size > MAX_SPEC_BYTES) throw new Error(`it is larger than ${MAX_SPEC_BYTES} bytes`);
        for (const device of await parseSpec(await readFile(path, 'utf8'))) listed.push(device);
      } catch (error) {
        problems.push(`the CDI spec ${path} is left out: ${messageOf(error).split('\n')[0]}`);
      }
    }
  }
  const devices = distinctDevices(listed);
  if (devices.length > MAX_DEVICES) problems.push(`only the first ${MAX_DEVICES} CDI devices are offered`);
  return { devices: devices.slice(0, MAX_DEVICES), problems };
}
