/** Compares messages by value. Equal messages can have different bytes, since maps have no order. */
export function equal(a: unknown, b: unknown): boolean {
  if (Object.is(a, b)) return true;
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return a === b;
  if (a instanceof Uint8Array) return b instanceof Uint8Array && Buffer.compare(a, b) === 0;
  if (Array.isArray(a)) return Array.isArray(b) && a.length === b.length && a.every((item, i) => equal(item, b[i]));
  const left = fieldsOf(a);
  const right = b as Record<string, unknown>;
  return left.length === fieldsOf(b).length && left.every(([key, value]) => equal(value, right[key]));
}

/** A decoded message has an empty set of unknown fields where a built one has none. */
function fieldsOf(message: object): [string, unknown][] {
  return Object.entries(message).filter(
    ([key, value]) => value !== undefined && !(key === '_unknownFields' && Object.keys(value).length === 0),
  );
}
