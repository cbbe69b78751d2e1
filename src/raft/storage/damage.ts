/** A file cannot be trusted. The message names it, and says what is wrong. */
export class Damage extends Error {
  constructor(path: string, problem: string) {
    super(`${path} is damaged: ${problem}`);
  }
}

/** Not damage: the file may be sound, so it must be left alone. */
export function newerFormat(path: string, version: number): Error {
  return new Error(`${path} has format version ${version}, which a newer Starling wrote: upgrade this one`);
}
