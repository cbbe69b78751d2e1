import { createCipheriv, createDecipheriv, createHmac } from 'node:crypto';
import type { Random } from '../runtime/random.js';

const VERSION = 1;
const [SALT_AT, BODY_AT] = [1, 25];
const TAG_BYTES = 16;
const CIPHER = 'aes-256-gcm';
/** Each value has a key of its own, so one nonce serves all. */
const NONCE = Buffer.alloc(12);

/** No retry can read this value. */
export class Unreadable extends Error {}

/** The store key lasts as long as the cluster, which is more values than random nonces under one key allow. */
function keyFor(key: Buffer, heading: Buffer, name: string): Buffer {
  return createHmac('sha256', key).update(heading).update(name).digest();
}

/** A version, a salt, and the encrypted text. It opens only under the same name. */
export function encrypt(key: Buffer, name: string, text: Buffer, random: Random): Buffer {
  const heading = Buffer.concat([Buffer.of(VERSION), random.bytes(BODY_AT - SALT_AT)]);
  const cipher = createCipheriv(CIPHER, keyFor(key, heading, name), NONCE);
  return Buffer.concat([heading, cipher.update(text), cipher.final(), cipher.getAuthTag()]);
}

export function decrypt(key: Buffer, name: string, value: Buffer): Buffer {
  if (value.length < BODY_AT + TAG_BYTES) throw new Unreadable(`${name} is cut short`);
  if (value[0] !== VERSION)
    throw new Unreadable(`${name} has format version ${value[0]}, which this Starling cannot read`);
  const decipher = createDecipheriv(CIPHER, keyFor(key, value.subarray(0, BODY_AT), name), NONCE);
  decipher.setAuthTag(value.subarray(-TAG_BYTES));
  const text = decipher.update(value.subarray(BODY_AT, -TAG_BYTES));
  try {
    decipher.final();
  } catch {
    throw new Unreadable(`${name} was changed, or was encrypted with another key`);
  }
  return text;
}
