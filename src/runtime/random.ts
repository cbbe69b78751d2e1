import { randomBytes } from 'node:crypto';

export interface Random {
  /** Fit for keys, outside a simulation. */
  bytes(length: number): Buffer;
  /** From 0 up to 1, for jitter. */
  fraction(): number;
}

const POOL_SIZE = 4096;
let pool = Buffer.alloc(0);
let used = 0;

export const systemRandom: Random = {
  bytes(length) {
    if (length > 64) return randomBytes(length);
    // One call to the system serves many IDs.
    if (used + length > pool.length) [pool, used] = [randomBytes(POOL_SIZE), 0];
    const taken = Buffer.allocUnsafe(length);
    for (let i = 0; i < length; i++) taken[i] = pool[used++] as number;
    return taken;
  },
  fraction: () => Math.random(),
};

const ID_LENGTH = 25;
const DIGITS = Buffer.from('0123456789abcdefghijklmnopqrstuvwxyz');

/** An ID in Swarm's form: 25 digits of base 36. Two bytes a digit leave no bias that matters. */
export function newId(random: Random): string {
  const bytes = random.bytes(2 * ID_LENGTH);
  for (let i = 0; i < ID_LENGTH; i++) bytes[i] = DIGITS[bytes.readUInt16LE(2 * i) % DIGITS.length] as number;
  return bytes.toString('latin1', 0, ID_LENGTH);
}
