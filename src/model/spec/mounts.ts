import { posix } from 'node:path';
import { type Mount, Mount_BindOptions_Propagation, Mount_Consistency, Mount_Type } from '../../api/swarmkit.js';
import { checkEnum, ensure, firstClash, quoted, shown } from '../checks.js';
import { GROUP_PREFIX } from '../volumes.js';
import { fatal } from './problems.js';

/** On Linux or on Windows, whose stock workers can join. */
export const isAbsolute = (path: string): boolean => /^(?:[/\\]|[a-z]:)/i.test(path);

export function checkMounts(mounts: readonly Mount[]): void {
  const [, duplicate] = firstClash(mounts, ({ target }) => target) ?? [];
  ensure(!duplicate, `ContainerSpec: duplicate mount point: ${shown(duplicate?.target ?? '')}`);
  for (const [i, { type, consistency, bindOptions, tmpfsOptions }] of mounts.entries()) {
    const field = `ContainerSpec: Mounts[${i}]`;
    checkEnum(`${field}.Type`, type, Mount_Type);
    checkEnum(`${field}.Consistency`, consistency, Mount_Consistency);
    checkEnum(`${field}.BindOptions.Propagation`, bindOptions?.propagation ?? 0, Mount_BindOptions_Propagation);
    ensure((tmpfsOptions?.sizeBytes ?? 0) >= 0, `${field}.TmpfsOptions.SizeBytes cannot be negative`);
  }
}

export function* mountWarnings(mounts: readonly Mount[]): Generator<string> {
  const [, duplicate] = firstClash(mounts, ({ target }) => target.split('/').filter(Boolean).join('/')) ?? [];
  if (duplicate) yield fatal(`two mounts have the target ${quoted(duplicate.target)}`);
  for (const [i, mount] of mounts.entries()) {
    for (const problem of pathProblems(mount)) yield fatal(`Mounts[${i}].${problem}`);
    for (const problem of optionProblems(mount))
      yield `Mounts[${i}].${problem}, so an Engine ignores that or refuses the task`;
  }
}

function* pathProblems({ type, source, target, volumeOptions }: Mount): Generator<string> {
  if (!isAbsolute(target)) yield `Target ${quoted(target)} is not an absolute path`;
  if (target === '/') yield 'Target is "/"';
  const given = `Source ${quoted(source)}`;
  if (type === Mount_Type.BIND || type === Mount_Type.NPIPE) {
    if (!isAbsolute(source)) yield `${given} is not an absolute path on the host`;
  } else if (type === Mount_Type.VOLUME) {
    if (source.startsWith('/')) yield `${given} is a path, which needs the type bind`;
    const subpath = volumeOptions?.subpath ?? '';
    if (subpath && !source) yield 'VolumeOptions.Subpath needs a named volume';
    if (/^(\/|\.\.(\/|$))/.test(posix.normalize(subpath)))
      yield `VolumeOptions.Subpath ${quoted(subpath)} is not a relative path within the volume`;
  } else if (type === Mount_Type.TMPFS) {
    if (source) yield `${given} is set in a tmpfs mount`;
  } else if (source === '' || source === GROUP_PREFIX) {
    yield `${given} is not a cluster volume's name, or ${GROUP_PREFIX}NAME`;
  }
}

function* optionProblems({ type, readonly, bindOptions, volumeOptions, tmpfsOptions }: Mount): Generator<string> {
  if (bindOptions && type !== Mount_Type.BIND) yield 'BindOptions are only for the type bind';
  if (volumeOptions && type !== Mount_Type.VOLUME) yield 'VolumeOptions are only for the type volume';
  if (tmpfsOptions && type !== Mount_Type.TMPFS) yield 'TmpfsOptions are only for the type tmpfs';
  const { readonlynonrecursive, readonlyforcerecursive } = bindOptions ?? {};
  const both = 'BindOptions.ReadOnlyNonRecursive and ReadOnlyForceRecursive';
  if (readonlynonrecursive && readonlyforcerecursive) yield `${both} exclude each other`;
  if (!readonly && (readonlynonrecursive || readonlyforcerecursive)) yield `${both} need ReadOnly`;
}
