import { type Mount, Mount_BindOptions_Propagation, Mount_Consistency, Mount_Type } from '../../api/swarmkit.js';
import { checkEnum, ensure, firstClash, quoted, shown } from '../checks.js';
import { GROUP_PREFIX } from '../volumes.js';

/** On Linux or on Windows, whose stock workers can join. */
export const isAbsolute = (path: string): boolean => /^(?:[/\\]|[a-z]:)/i.test(path);

export function checkMounts(mounts: readonly Mount[]): void {
  const [, duplicate] = firstClash(mounts, ({ target }) => target.split('/').filter(Boolean).join('/')) ?? [];
  ensure(!duplicate, `ContainerSpec: duplicate mount point: ${shown(duplicate?.target ?? '')}`);
  for (const [i, mount] of mounts.entries()) {
    const field = `ContainerSpec: Mounts[${i}]`;
    checkEnum(`${field}.Type`, mount.type, Mount_Type);
    checkEnum(`${field}.Consistency`, mount.consistency, Mount_Consistency);
    checkPaths(field, mount);
    checkOptions(field, mount);
  }
}

function checkPaths(field: string, { type, source, target }: Mount): void {
  ensure(isAbsolute(target), `${field}.Target ${quoted(target)} must be an absolute path`);
  ensure(target !== '/', `${field}.Target cannot be "/"`);
  const given = `${field}.Source ${quoted(source)}`;
  if (type === Mount_Type.BIND || type === Mount_Type.NPIPE) {
    ensure(isAbsolute(source), `${given} must be an absolute path on the host`);
  } else if (type === Mount_Type.VOLUME) {
    ensure(!source.startsWith('/'), `${given} must be a volume's name: for a path on the host, use the type bind`);
  } else if (type === Mount_Type.TMPFS) {
    ensure(source === '', `${given} must be empty in a tmpfs mount`);
  } else {
    ensure(
      source !== '' && source !== GROUP_PREFIX,
      `${given} must be a cluster volume's name, or ${GROUP_PREFIX}NAME`,
    );
  }
}

function checkOptions(
  field: string,
  { type, source, readonly, bindOptions, volumeOptions, tmpfsOptions }: Mount,
): void {
  if (bindOptions) {
    ensure(type === Mount_Type.BIND, `${field}.BindOptions are only for the type bind`);
    checkEnum(`${field}.BindOptions.Propagation`, bindOptions.propagation, Mount_BindOptions_Propagation);
    const { readonlynonrecursive, readonlyforcerecursive } = bindOptions;
    const both = `${field}.BindOptions.ReadOnlyNonRecursive and ReadOnlyForceRecursive`;
    ensure(!(readonlynonrecursive && readonlyforcerecursive), `${both} exclude each other`);
    ensure(readonly || !(readonlynonrecursive || readonlyforcerecursive), `${both} need ReadOnly`);
  }
  if (volumeOptions) {
    ensure(type === Mount_Type.VOLUME, `${field}.VolumeOptions are only for the type volume`);
    const { subpath } = volumeOptions;
    ensure(subpath === '' || source !== '', `${field}.VolumeOptions.Subpath needs a named volume`);
    ensure(
      !subpath.startsWith('/') && !subpath.split('/').includes('..'),
      `${field}.VolumeOptions.Subpath ${quoted(subpath)} must be a relative path within the volume`,
    );
  }
  if (tmpfsOptions) {
    ensure(type === Mount_Type.TMPFS, `${field}.TmpfsOptions are only for the type tmpfs`);
    ensure(tmpfsOptions.sizeBytes >= 0, `${field}.TmpfsOptions.SizeBytes cannot be negative`);
  }
}
