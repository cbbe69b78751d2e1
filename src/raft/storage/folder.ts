import { join } from 'node:path';
import type { DataKeys } from '../../api/replication.js';
import type { Disk } from '../../runtime/disk.js';
import type { Runtime } from '../../runtime/runtime.js';
import { Damage } from './damage.js';
import { type FileKind, type FileName, Seal } from './sealed-file.js';

/** Where Raft's files are, and what it takes to read and write them. */
export interface Folder {
  readonly runtime: Runtime;
  readonly disk: Disk;
  readonly folder: string;
  readonly keys: DataKeys;
}

/** All that the folder holds when the cluster's state is in etcd. */
export const ETCD_KEY_FILE = 'etcd.key';

export function fileName({ folder }: Folder, kind: FileKind, serial: number): FileName {
  return { kind, serial, path: join(folder, `${String(serial).padStart(10, '0')}.${kind}`) };
}

/** The serial number of a segment, a snapshot, or the temporary file of either. */
export function serialOf(name: string): number | undefined {
  const digits = /^(\d{10,})\.(?:log|snapshot)(?:\.tmp)?$/.exec(name)?.[1];
  return digits === undefined ? undefined : Number(digits);
}

export async function readSealed({ disk, keys }: Folder, name: FileName): Promise<{ file: Buffer; seal: Seal }> {
  const file = await disk.read(name.path);
  if (!file) throw new Damage(name.path, 'the file is missing');
  return { file, seal: Seal.read(name, file, keys.all()) };
}
