import { createHash } from 'node:crypto';
import { join } from 'node:path';
import type { Member } from '../../api/replication.js';
import { writeAtomically } from '../../runtime/disk.js';
import { Damage, newerFormat } from './damage.js';
import type { Folder } from './folder.js';
import type { SnapshotFile } from './snapshot-file.js';

const VERSION = 1;
export const MANIFEST = 'manifest.json';

export interface KnownPeer extends Pick<Member, 'raftId' | 'address' | 'implementation'> {
  /** It has left for a cluster of its own, so its word alone never removes this member. */
  readonly splitOff?: boolean;
}

/** Names the files that count. Replacing it is the one step that moves a manager from one set of files to the next. */
export interface Manifest {
  readonly raftId: string;
  /** The serial number of the log segment. */
  readonly segment: number;
  /** Newest first. The segment follows the first. */
  readonly snapshots: readonly SnapshotFile[];
  readonly peers: readonly KnownPeer[];
  /** Damage that was found while running, and that the files themselves do not show. */
  readonly damage?: string;
}

export function manifestPath({ folder }: Folder): string {
  return join(folder, MANIFEST);
}

function checksumOf(manifest: unknown): string {
  return createHash('sha256')
    .update(JSON.stringify(manifest ?? null))
    .digest('hex');
}

export function writeManifest(folder: Folder, manifest: Manifest): Promise<void> {
  const text = JSON.stringify({ version: VERSION, checksum: checksumOf(manifest), manifest }, undefined, 2);
  return writeAtomically(folder.disk, manifestPath(folder), Buffer.from(`${text}\n`));
}

export async function readManifest(folder: Folder): Promise<Manifest | undefined> {
  const path = manifestPath(folder);
  const file = await folder.disk.read(path);
  if (!file) return undefined;
  let parsed: { version?: unknown; checksum?: unknown; manifest?: unknown } | null;
  try {
    parsed = JSON.parse(file.toString());
  } catch {
    throw new Damage(path, 'it is not JSON');
  }
  if (typeof parsed?.version === 'number' && parsed.version > VERSION) throw newerFormat(path, parsed.version);
  if (parsed?.checksum !== checksumOf(parsed?.manifest)) throw new Damage(path, 'it fails its checksum');
  return parsed.manifest as Manifest;
}
