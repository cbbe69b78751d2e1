// All that a manager keeps on its own disk: the key to the values in etcd, under the node's data key.
import { join } from 'node:path';
import { ETCD_KEY_FILE, type Folder } from '../raft/storage/folder.js';
import { writeAtomically } from '../runtime/disk.js';
import { decrypt, encrypt, Unreadable } from './cipher.js';

export interface KeyFile {
  readonly storeKey: Buffer;
  /** False until this node is in the list of managers in etcd. */
  readonly member: boolean;
}

export async function readKeyFile({ disk, folder, keys }: Folder): Promise<KeyFile | undefined> {
  const file = await disk.read(join(folder, ETCD_KEY_FILE));
  if (!file) return undefined;
  let problem: unknown;
  for (const { key } of keys.all()) {
    try {
      const text = decrypt(key, ETCD_KEY_FILE, file);
      return { member: text[0] === 1, storeKey: text.subarray(1) };
    } catch (error) {
      problem = error;
    }
  }
  throw problem instanceof Unreadable ? new Unreadable(`${folder}/${problem.message}`) : problem;
}

/** Then no file needs an older data key. */
export async function writeKeyFile(
  { disk, folder, keys, runtime }: Folder,
  { storeKey, member }: KeyFile,
): Promise<void> {
  const { id, key } = keys.current();
  const text = Buffer.concat([Buffer.of(member ? 1 : 0), storeKey]);
  await disk.makeFolder(folder);
  await writeAtomically(disk, join(folder, ETCD_KEY_FILE), encrypt(key, ETCD_KEY_FILE, text, runtime.random));
  if (keys.all().some((other) => other.id < id)) await keys.retireBefore(id);
}

export async function removeKeyFile({ disk, folder }: Folder): Promise<void> {
  await disk.remove(join(folder, ETCD_KEY_FILE));
  await disk.syncFolder(folder);
}
