// Which objects a user means by a name, an ID or the start of one.

export interface Candidates<T> {
  readonly byId: readonly T[];
  readonly byName: readonly T[];
  readonly byIdPrefix: readonly T[];
}

/** As in Docker, a whole ID wins over a name, and a name over the start of an ID. More than one is ambiguous. */
export function bestMatches<T>({ byId, byName, byIdPrefix }: Candidates<T>): readonly T[] {
  return [byId, byName].find((found) => found.length > 0) ?? byIdPrefix;
}
