// How mounts are written.
import {
  Mount,
  Mount_BindOptions_Propagation,
  Mount_Consistency,
  Mount_TmpfsOptions,
  Mount_Type,
} from '../../api/swarmkit.js';
import { bytes, cut, fileMode, readFields } from './values.js';

const { BIND, VOLUME, TMPFS, NPIPE, CLUSTER } = Mount_Type;
const { RPRIVATE, PRIVATE, RSHARED, SHARED, RSLAVE, SLAVE } = Mount_BindOptions_Propagation;
const { DEFAULT, CONSISTENT, CACHED, DELEGATED } = Mount_Consistency;

export const MOUNT_TYPES = { bind: BIND, volume: VOLUME, tmpfs: TMPFS, npipe: NPIPE, cluster: CLUSTER };

export const PROPAGATIONS = {
  rprivate: RPRIVATE,
  private: PRIVATE,
  rshared: RSHARED,
  shared: SHARED,
  rslave: RSLAVE,
  slave: SLAVE,
};

export const CONSISTENCIES = { default: DEFAULT, consistent: CONSISTENT, cached: CACHED, delegated: DELEGATED };

export const RECURSIONS = {
  enabled: {},
  disabled: { nonrecursive: true },
  writable: { readonlynonrecursive: true },
  readonly: { readonlyforcerecursive: true },
};

/** Docker keeps a tmpfs's options as JSON in this string. */
export const execOption = (allowed: boolean): string => JSON.stringify([[allowed ? 'exec' : 'noexec']]);

export function parseTmpfs(text: string): Mount {
  const [target, options] = cut(text, ':');
  if (!target.startsWith('/')) throw new Error('expected /PATH[:OPTIONS]');
  const mount = Mount.create({ type: TMPFS, target });
  const set = (fields: Partial<Mount_TmpfsOptions>): void => {
    mount.tmpfsOptions = Mount_TmpfsOptions.create({ ...mount.tmpfsOptions, ...fields });
  };
  readFields(options ?? '', {
    size: (value) => set({ sizeBytes: bytes(value) }),
    mode: (value) => set({ mode: fileMode(value) }),
    ro: () => Object.assign(mount, { readonly: true }),
    rw: () => Object.assign(mount, { readonly: false }),
    exec: () => set({ options: execOption(true) }),
    noexec: () => set({ options: execOption(false) }),
  });
  return mount;
}
