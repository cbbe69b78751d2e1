import type { ServiceSpec } from '../../../api/swarmkit.js';
import type { Parser } from '../../../compose/notation/values.js';
import { loosePair, type Pair, pairList } from '../../../compose/notation/values.js';
import { type Flag, flag } from '../../command.js';
import { usageError } from '../../errors.js';
import type { Flags } from '../../flags.js';

export interface Setting extends Flag {
  /** The one of `create` and `update` that has the flag, if not both. */
  readonly only?: 'create' | 'update';
  /** Called if the flag is given. `spec` is a private copy. Networks, secrets and configs go in by name. */
  apply(spec: ServiceSpec, flags: Flags): void;
}

type More = Partial<Pick<Setting, 'aliases' | 'choices' | 'only'>>;

/** Says where a value lives, making the messages on the way there. */
export type Holder<H> = (spec: ServiceSpec) => H;

export const whole: Holder<ServiceSpec> = (spec) => spec;

/** The message in a field, which is made if it is absent. */
export function within<H, K extends keyof H>(
  holder: Holder<H>,
  key: K,
  codec: { create(): H[K] },
): Holder<NonNullable<H[K]>> {
  return (spec) => {
    const parent = holder(spec);
    parent[key] ??= codec.create();
    return parent[key] as NonNullable<H[K]>;
  };
}

export function custom<T>(
  syntax: string,
  help: string,
  parse: Parser<T>,
  set: (spec: ServiceSpec, value: T) => void,
  more: More = {},
): Setting {
  const declared = flag(syntax, help);
  return { ...declared, ...more, apply: (spec, flags) => set(spec, flags.parsed(declared.name, parse) as T) };
}

/** A flag that sets one field. */
export function field<H, K extends keyof H>(
  syntax: string,
  help: string,
  holder: Holder<H>,
  key: K,
  parse: Parser<H[K]>,
  more: More = {},
): Setting {
  return custom(syntax, help, parse, (spec, value) => Object.assign(holder(spec) as object, { [key]: value }), more);
}

export interface Items<T> {
  readonly parse: Parser<T | T[]>;
  /** How one value of the main flag is cut into items. */
  readonly split?: Parser<string[]>;
  /** Adding an item replaces one with the same key, and `--NAME-rm` takes the key. */
  key(item: T): string;
  /** Whether `--NAME-rm` means this item, if more than its key does. */
  matches?(item: T, text: string): boolean;
  /** What the help calls the value of `--NAME-rm`. */
  readonly keyName?: string;
  readonly aliases?: readonly string[];
  readonly addAliases?: readonly string[];
  readonly rmAliases?: readonly string[];
}

export interface Place<T> {
  get(spec: ServiceSpec): readonly T[];
  set(spec: ServiceSpec, items: T[]): void;
}

export function listAt<H, K extends keyof H>(holder: Holder<H>, key: K): Place<H[K] extends (infer T)[] ? T : never> {
  return {
    get: (spec) => holder(spec)[key] as never[],
    set: (spec, items) => Object.assign(holder(spec) as object, { [key]: items }),
  };
}

export function merged<T>(current: readonly T[], added: readonly T[], key: (item: T) => string): T[] {
  const result = [...current];
  for (const item of added) {
    const at = result.findIndex((other) => key(other) === key(item));
    result.splice(at < 0 ? result.length : at, 1, item);
  }
  return result;
}

/** `--NAME` gives the whole list, as in SwarmKit. `--NAME-add` and `--NAME-rm` edit it, as in Docker. */
export function collection<T>(syntax: string, help: string, place: Place<T>, items: Items<T>): Setting[] {
  const { parse, split, key, matches, keyName } = items;
  const main = flag(syntax, help, { aliases: items.aliases });
  const { name, value } = main;
  const read = (flags: Flags, flagName: string, cut?: Parser<string[]>): T[] =>
    flags.list(flagName, parse, cut).flat() as T[];
  const remove = (spec: ServiceSpec, text: string): void => {
    const kept = place.get(spec).filter((item) => key(item) !== text && !matches?.(item, text));
    if (kept.length === place.get(spec).length) throw usageError(`--${name}-rm: the service has no "${text}"`);
    place.set(spec, kept);
  };
  const removals = (text: string): string[] => (items.rmAliases && split ? split(text) : [text]);
  return [
    {
      ...main,
      apply: (spec, flags) =>
        place.set(
          spec,
          merged(
            [],
            read(flags, name, (text) => (text === '' ? [] : (split?.(text) ?? [text]))),
            key,
          ),
        ),
    },
    {
      ...flag(`--${name}-rm <${keyName ?? value}>`, 'remove one', { aliases: items.rmAliases }),
      only: 'update',
      apply(spec, flags) {
        for (const text of flags.all(`${name}-rm`).flatMap(removals)) remove(spec, text);
      },
    },
    {
      ...flag(`--${name}-add <${value}>`, 'add or change one', { aliases: items.addAliases }),
      only: 'update',
      apply: (spec, flags) =>
        place.set(spec, merged(place.get(spec), read(flags, `${name}-add`, items.addAliases && split), key)),
    },
  ];
}

/** The same three flags for a map. */
export function dictionary<H, K extends keyof H>(syntax: string, help: string, holder: Holder<H>, key: K): Setting[] {
  const place: Place<Pair> = {
    get: (spec) => Object.entries(holder(spec)[key] as Record<string, string>),
    set: (spec, pairs) => Object.assign(holder(spec) as object, { [key]: Object.fromEntries(pairs) }),
  };
  const parse = (text: string): Pair[] => [loosePair(text)];
  return collection(syntax, help, place, { parse, split: pairList, key: ([name]) => name, keyName: 'key' });
}

export function inSection(section: string, settings: readonly (Setting | readonly Setting[])[]): Setting[] {
  return settings.flat().map((setting) => ({ ...setting, section }));
}
