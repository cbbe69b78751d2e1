// A backup: a line that names the format, a line of JSON, then sealed chunks of a StoreSnapshot, each after its length.
import { createHash } from 'node:crypto';
import { ApiError, Code, failedPrecondition, invalidArgument } from '../api/errors.js';
import type { Member } from '../api/replication.js';
import type { Random } from '../runtime/random.js';
import { seal, unseal } from './sealing.js';

const VERSION = 1;
const MAX_HEADER_BYTES = 64 * 1024;
export const CHUNK_BYTES = 512 * 1024;

export interface Backup {
  readonly clusterId: string;
  readonly index: number;
  readonly takenAt: string;
  /** The quorum, which the snapshot does not hold. Older backups lack it. */
  readonly managers?: readonly Pick<Member, 'nodeId' | 'raftId' | 'address'>[];
  readonly snapshot: Buffer;
}

interface Header extends Omit<Backup, 'snapshot'> {
  readonly chunks: number;
  /** Nothing, sealed: it tells a wrong key from a damaged chunk. */
  readonly keyCheck: string;
}

const KEY_CHECK = 'starling backup key';

/** Ties a chunk to its header and its place, so that none can be swapped, dropped or taken from another backup. */
const purposeOf = (header: Buffer, chunk: number): string =>
  `starling backup ${createHash('sha256').update(header).digest('hex')} ${chunk}`;

export function* encodeBackup(random: Random, key: Buffer, { snapshot, ...about }: Backup): Generator<Buffer> {
  const chunks = Math.max(1, Math.ceil(snapshot.length / CHUNK_BYTES));
  const keyCheck = seal(random, key, KEY_CHECK, Buffer.alloc(0)).toString('base64');
  const header = Buffer.from(
    `starling-backup ${VERSION}\n${JSON.stringify({ ...about, chunks, keyCheck } satisfies Header)}\n`,
  );
  yield header;
  for (let chunk = 0; chunk < chunks; chunk++) {
    const plain = snapshot.subarray(chunk * CHUNK_BYTES, (chunk + 1) * CHUNK_BYTES);
    const sealed = seal(random, key, purposeOf(header, chunk), plain);
    const length = Buffer.alloc(4);
    length.writeUInt32BE(sealed.length);
    yield Buffer.concat([length, sealed]);
  }
}

export function decodeBackup(name: string, file: Buffer, key: Buffer): Backup {
  const damaged = (cause: string): ApiError => new ApiError(Code.DataLoss, `the backup ${name} is damaged: ${cause}`);
  const [text, version, json = ''] =
    /^starling-backup (\d{1,9})\n(?:(.*)\n)?/.exec(file.toString('latin1', 0, MAX_HEADER_BYTES)) ?? [];
  if (!text) throw invalidArgument(`${name} is not a Starling backup: make one with \`swarmctl cluster backup\``);
  if (Number(version) !== VERSION) {
    throw failedPrecondition(
      `the backup ${name} has format version ${version}, and this swarmd reads ${VERSION}: upgrade swarmd`,
    );
  }
  let header: Header;
  try {
    header = JSON.parse(json);
    if (typeof header.keyCheck !== 'string' || !(header.chunks >= 1)) throw new Error();
  } catch {
    throw damaged('its header cannot be read');
  }
  const { chunks, keyCheck, ...about } = header;
  if (!unseal(key, KEY_CHECK, Buffer.from(keyCheck, 'base64'))) {
    throw invalidArgument(`that is not the key of the backup ${name}`);
  }
  const parts: Buffer[] = [];
  let position = text.length;
  for (let chunk = 0; chunk < chunks; chunk++) {
    const start = position + 4;
    position = start > file.length ? start : start + file.readUInt32BE(position);
    if (position > file.length) throw damaged(`it is cut short in chunk ${chunk + 1} of ${chunks}`);
    const plain = unseal(key, purposeOf(file.subarray(0, text.length), chunk), file.subarray(start, position));
    if (!plain) throw damaged(`its header or chunk ${chunk + 1} of ${chunks} has been changed`);
    parts.push(plain);
  }
  if (position < file.length) throw damaged('it goes on after its last chunk');
  return { ...about, snapshot: Buffer.concat(parts) };
}
