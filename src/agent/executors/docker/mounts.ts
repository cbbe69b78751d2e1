// A task's mounts, as the Engine takes them.
import { type Mount, Mount_BindOptions_Propagation, Mount_Consistency, Mount_Type } from '../../../api/swarmkit.js';

/** Fails unless the Engine speaks that API version. */
export type Require = (field: string, version: string) => void;

/** Leaves a field out unless it is set, and then needs an Engine that knows it: an older one would ignore it. */
export function since<T>(require: Require, field: string, version: string, value: T): T | undefined {
  if (!value) return undefined;
  require(field, version);
  return value;
}

export function bindMount(source: string, target: string, readOnly: boolean): object {
  return { Type: 'bind', Source: source, Target: target, ReadOnly: readOnly };
}

export function mountOf(mount: Mount, require: Require): object {
  const { type, source, target, bindOptions: bind, volumeOptions: volume, tmpfsOptions: tmpfs } = mount;
  if (Mount_Type[type] === undefined) throw new Error(`mount ${target}: unknown type ${type}`);
  const option = <T>(name: string, version: string, value: T): T | undefined =>
    since(require, `mount ${target}: ${name}`, version, value);
  return {
    Type: Mount_Type[type].toLowerCase(),
    Source: source,
    Target: target,
    ReadOnly: mount.readonly,
    Consistency: mount.consistency ? Mount_Consistency[mount.consistency]?.toLowerCase() : undefined,
    BindOptions: bind && {
      Propagation: Mount_BindOptions_Propagation[bind.propagation]?.toLowerCase(),
      NonRecursive: option('bind_options.nonrecursive', '1.40', bind.nonrecursive),
      CreateMountpoint: option('bind_options.createmountpoint', '1.42', bind.createmountpoint),
      ReadOnlyNonRecursive: option('bind_options.readonlynonrecursive', '1.44', bind.readonlynonrecursive),
      ReadOnlyForceRecursive: option('bind_options.readonlyforcerecursive', '1.44', bind.readonlyforcerecursive),
    },
    VolumeOptions: volume && {
      NoCopy: volume.nocopy,
      Labels: volume.labels,
      DriverConfig: volume.driverConfig && { Name: volume.driverConfig.name, Options: volume.driverConfig.options },
      Subpath: option('volume_options.subpath', '1.45', volume.subpath),
    },
    TmpfsOptions: tmpfs && {
      SizeBytes: tmpfs.sizeBytes,
      Mode: tmpfs.mode,
      Options: option('tmpfs_options.options', '1.46', tmpfsOptions(target, tmpfs.options)),
    },
  };
}

/** Docker stores them as JSON, and no options as `null`. */
function tmpfsOptions(target: string, text: string): unknown[] | undefined {
  try {
    const options: unknown = JSON.parse(text || 'null') ?? [];
    if (Array.isArray(options)) return options.length > 0 ? options : undefined;
  } catch {
    // Refused below.
  }
  throw new Error(`mount ${target}: tmpfs_options.options must be a JSON list such as [["noexec"]]`);
}
