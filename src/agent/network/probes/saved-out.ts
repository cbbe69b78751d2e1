// The tasks that are out of rotation, here and on peers. They are kept under /run, so that a new swarmd or its deputy
// does not let them back in before it has heard otherwise. So are the peers whose silence means something.
import { mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Peer } from './prober.js';

const FORMAT = 1;

export interface SavedOut {
  readonly own: readonly (readonly [taskId: string, reason: string])[];
  /** Task IDs by node. */
  readonly peers: readonly (readonly [nodeId: string, taskIds: readonly string[]])[];
  /** The peers that have answered a probe. The first files of this format have none. */
  readonly answering: readonly string[];
}

export const NONE_OUT: SavedOut = { own: [], peers: [], answering: [] };

/** A file that cannot be read costs little: tasks' drivers and peers soon say it again. */
export async function loadOut(path: string): Promise<SavedOut> {
  try {
    const {
      format,
      own,
      peers,
      answering = [],
    } = JSON.parse(await readFile(path, 'utf8')) as SavedOut & { format: number };
    return format === FORMAT && [...own, ...peers, answering].every(Array.isArray)
      ? { own, peers, answering }
      : NONE_OUT;
  } catch {
    return NONE_OUT;
  }
}

export async function saveOut(path: string, out: SavedOut): Promise<void> {
  if (out.own.length + out.peers.length + out.answering.length === 0) return rm(path, { force: true });
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  await writeFile(`${path}.tmp`, JSON.stringify({ format: FORMAT, ...out }));
  await rename(`${path}.tmp`, path);
}

/** A peer's earlier word holds until it has answered. */
export function orRemembered(peer: Peer | undefined, out: readonly string[] | undefined): Peer | undefined {
  return out && !peer?.hostStatus ? { silent: false, ended: new Set(), ...peer, hostStatus: { out } } : peer;
}
