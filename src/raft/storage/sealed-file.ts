// The layout that log segments and snapshots share: a header, then encrypted records. See docs/raft.md.
import { createCipheriv, createDecipheriv, createHash, createHmac } from 'node:crypto';
import type { DataKey } from '../../api/replication.js';
import type { Random } from '../../runtime/random.js';
import { Damage, newerFormat } from './damage.js';

export type FileKind = 'log' | 'snapshot';

const MAGIC: Readonly<Record<FileKind, string>> = { log: 'STARLLOG', snapshot: 'STARLSNP' };
const VERSION = 1;
const [VERSION_AT, KEY_ID_AT, SERIAL_AT, SALT_AT, KEY_CHECK_AT, CHECKSUM_AT] = [8, 12, 20, 28, 44, 56];
export const HEADER_BYTES = 64;

const MARKER = Buffer.from([0xf5, 0x52, 0x45, 0x43]);
const [LENGTH_AT, NONCE_AT, BODY_AT] = [4, 8, 20];
const TAG_BYTES = 16;
const CIPHER = 'aes-256-gcm';

export interface FileName {
  readonly path: string;
  readonly kind: FileKind;
  /** The number in the file's name, which its header repeats. */
  readonly serial: number;
}

export interface SealedRecord {
  readonly body: Buffer;
  /** Where the next record starts. */
  readonly end: number;
}

/** Seals and opens the records of one file. A record opens only in that file, at the offset that it was sealed for. */
export class Seal {
  readonly #fileKey: Buffer;

  private constructor(
    readonly header: Buffer,
    readonly keyId: number,
    key: Buffer,
  ) {
    // A key for each file keeps the number of random nonces under one key far below GCM's limit.
    this.#fileKey = createHmac('sha256', key).update(header.subarray(0, KEY_CHECK_AT)).digest();
  }

  static create({ kind, serial }: FileName, { id, key }: DataKey, random: Random): Seal {
    const header = Buffer.alloc(HEADER_BYTES);
    header.write(MAGIC[kind], 'latin1');
    header.writeUInt32BE(VERSION, VERSION_AT);
    header.writeBigUInt64BE(BigInt(id), KEY_ID_AT);
    header.writeBigUInt64BE(BigInt(serial), SERIAL_AT);
    random.bytes(KEY_CHECK_AT - SALT_AT).copy(header, SALT_AT);
    const seal = new Seal(header, id, key);
    seal.#keyCheck().copy(header, KEY_CHECK_AT);
    checksumOf(header).copy(header, CHECKSUM_AT);
    return seal;
  }

  static read({ path, kind, serial }: FileName, file: Buffer, keys: readonly DataKey[]): Seal {
    const header = Buffer.from(file.subarray(0, HEADER_BYTES));
    if (header.length < HEADER_BYTES || !checksumOf(header).equals(header.subarray(CHECKSUM_AT))) {
      throw new Damage(path, 'its header fails its checksum');
    }
    if (header.readUInt32BE(VERSION_AT) !== VERSION) throw newerFormat(path, header.readUInt32BE(VERSION_AT));
    if (
      header.toString('latin1', 0, VERSION_AT) !== MAGIC[kind] ||
      header.readBigUInt64BE(SERIAL_AT) !== BigInt(serial)
    ) {
      throw new Damage(path, 'it holds the contents of another file');
    }
    const keyId = Number(header.readBigUInt64BE(KEY_ID_AT));
    const key = keys.find(({ id }) => id === keyId);
    const seal = key && new Seal(header, keyId, key.key);
    if (seal === undefined || !seal.#keyCheck().equals(header.subarray(KEY_CHECK_AT, CHECKSUM_AT))) {
      throw new Damage(path, `it was encrypted with a data key (number ${keyId}) that this node does not have`);
    }
    return seal;
  }

  seal(body: Buffer, offset: number, random: Random): Buffer {
    const prefix = Buffer.allocUnsafe(BODY_AT);
    MARKER.copy(prefix);
    prefix.writeUInt32BE(body.length, LENGTH_AT);
    random.bytes(BODY_AT - NONCE_AT).copy(prefix, NONCE_AT);
    const cipher = createCipheriv(CIPHER, this.#fileKey, prefix.subarray(NONCE_AT)).setAAD(offsetBytes(offset));
    return Buffer.concat([prefix, cipher.update(body), cipher.final(), cipher.getAuthTag()]);
  }

  /** Undefined unless a whole, unchanged record starts at `offset`. */
  open(file: Buffer, offset: number): SealedRecord | undefined {
    if (offset + BODY_AT > file.length || MARKER.compare(file, offset, offset + LENGTH_AT) !== 0) return undefined;
    const tagAt = offset + BODY_AT + file.readUInt32BE(offset + LENGTH_AT);
    const end = tagAt + TAG_BYTES;
    if (end > file.length) return undefined;
    const decipher = createDecipheriv(CIPHER, this.#fileKey, file.subarray(offset + NONCE_AT, offset + BODY_AT));
    decipher.setAAD(offsetBytes(offset)).setAuthTag(file.subarray(tagAt, end));
    const body = decipher.update(file.subarray(offset + BODY_AT, tagAt));
    try {
      decipher.final();
    } catch {
      return undefined;
    }
    return { body, end };
  }

  /** The records from the start of the file, up to the first that does not open. */
  *records(file: Buffer): Generator<SealedRecord> {
    for (let record = this.open(file, HEADER_BYTES); record; record = this.open(file, record.end)) yield record;
  }

  hasRecordAfter(file: Buffer, offset: number): boolean {
    for (let at = file.indexOf(MARKER, offset + 1); at >= 0; at = file.indexOf(MARKER, at + 1)) {
      if (this.open(file, at)) return true;
    }
    return false;
  }

  #keyCheck(): Buffer {
    return createHmac('sha256', this.#fileKey)
      .update('key check')
      .digest()
      .subarray(0, CHECKSUM_AT - KEY_CHECK_AT);
  }
}

function checksumOf(header: Buffer): Buffer {
  return createHash('sha256')
    .update(header.subarray(0, CHECKSUM_AT))
    .digest()
    .subarray(0, HEADER_BYTES - CHECKSUM_AT);
}

function offsetBytes(offset: number): Buffer {
  const bytes = Buffer.allocUnsafe(6);
  bytes.writeUIntBE(offset, 0, bytes.length);
  return bytes;
}
