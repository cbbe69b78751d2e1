// Lays one Compose file, or one service, over another.
import { cut } from './notation/values.js';
import type { Value } from './value.js';

/** A service's keys that may be written as a list or as a map, and merge by key either way. */
const MAPS = /^(environment|labels|annotations|sysctls|networks|depends_on|deploy\.labels)$/;
const REPLACED = /^(command|entrypoint|healthcheck\.test)$/;
/** Those that may be one value or a list of them. */
const LISTS = /^(dns|dns_search|dns_opt|tmpfs|env_file|label_file)$/;

/** What makes two items of a list the same item. */
function identity(key: string, item: Value): string {
  const text = item.isText ? item.text() : undefined;
  const field = (name: string): unknown => item.get(name)?.data;
  if (key === 'volumes' || key === 'devices') return String(text ? (text.split(':')[1] ?? text) : field('target'));
  if (key === 'secrets' || key === 'configs') return String(text ?? field('target') ?? field('source'));
  if (key === 'tmpfs' && text) return cut(text, ':')[0];
  return JSON.stringify(plain(item));
}

function plain({ data }: Value): unknown {
  return data instanceof Map
    ? [...data].map(([key, value]) => [key, plain(value)]).sort()
    : Array.isArray(data)
      ? data.map(plain)
      : data;
}

/** `path` is where the two stand, such as `['services', 'web']`. */
export function merge(base: Value | undefined, over: Value, path: readonly string[]): Value {
  if (!base || base.data === null || over.origin.tag) return over;
  if (over.data === null) return path.at(-2) === 'environment' ? over : base;
  const key = path[0] === 'services' ? path.slice(2).join('.') : path.at(-1) === 'labels' ? 'labels' : '';
  if (REPLACED.test(key)) return over;
  if (
    key === 'logging' &&
    over.get('driver') &&
    base.get('driver') &&
    over.get('driver')?.data !== base.get('driver')?.data
  )
    return over;
  if (MAPS.test(key) || (base.data instanceof Map && over.data instanceof Map)) {
    const entries = new Map(base.pairs());
    for (const [name, value] of over.pairs()) entries.set(name, merge(entries.get(name), value, [...path, name]));
    return over.with(entries);
  }
  if (key === 'extra_hosts') return over.with([...hostItems(base), ...hostItems(over)]);
  if (!LISTS.test(key) && !(Array.isArray(base.data) && Array.isArray(over.data))) return over;
  return over.with([
    ...new Map([...base.items(), ...over.items()].map((item) => [identity(key, item), item])).values(),
  ]);
}

/** `extra_hosts` as a list of `name=address`, however it is written. */
export function hostItems(hosts: Value): Value[] {
  if (!(hosts.data instanceof Map)) return hosts.items();
  return hosts
    .entries()
    .flatMap(([name, addresses]) => addresses.items().map((each) => each.with(`${name}=${each.text()}`)));
}

/** Drops what `!reset` marks, once every file has been merged. */
export function withoutResets(value: Value): Value {
  const { data } = value;
  const kept = (child: Value): boolean => child.origin.tag !== '!reset';
  if (Array.isArray(data)) return value.with(data.filter(kept).map(withoutResets));
  if (!(data instanceof Map)) return value;
  return value.with(
    new Map([...data].filter(([, child]) => kept(child)).map(([key, child]) => [key, withoutResets(child)])),
  );
}
