type Fields = Readonly<Record<string, unknown>>;

/** Compares messages by value. Equal messages can have different bytes, since maps have no order. */
export function equal(a: unknown, b: unknown): boolean {
  if (Object.is(a, b)) return true;
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return a === b;
  if (a instanceof Uint8Array) return b instanceof Uint8Array && Buffer.compare(a, b) === 0;
  if (Array.isArray(a)) return Array.isArray(b) && a.length === b.length && a.every((item, i) => equal(item, b[i]));
  let fields = 0;
  for (const key in a) {
    const value = (a as Fields)[key];
    if (!isSet(key, value)) continue;
    if (!equal(value, (b as Fields)[key])) return false;
    fields++;
  }
  for (const key in b) if (isSet(key, (b as Fields)[key])) fields--;
  return fields === 0;
}

/** A decoded message has an empty set of unknown fields where a built one has none. */
function isSet(key: string, value: unknown): boolean {
  return value !== undefined && !(key === '_unknownFields' && Object.keys(value as object).length === 0);
}
