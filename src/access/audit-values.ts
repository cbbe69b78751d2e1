// The values that the audit log keeps, so that a drain reads differently from an activation. They are those that can
// hold no secret: switches, numbers, and the few texts that are listed here.
import { equal } from '../api/equal.js';
import * as api from '../api/swarmkit.js';
import { formatDuration, toMillis } from '../api/time.js';

export const MAX_TEXT_LENGTH = 256;
const MAX_VALUES = 20;
const MAX_DEPTH = 5;

export type Fields = Readonly<Record<string, unknown>>;
type Entry = readonly [path: string, value: string];
type Names = Readonly<Record<number, string>>;

export const isMessage = (value: unknown): value is Fields =>
  typeof value === 'object' && value !== null && !Array.isArray(value) && !(value instanceof Uint8Array);
export const text = (value: unknown): string | undefined =>
  (typeof value === 'string' && value.slice(0, MAX_TEXT_LENGTH)) || undefined;

const ENUMS = new Map<string, Names>([
  ['availability', api.NodeSpec_Availability],
  ['condition', api.RestartPolicy_RestartCondition],
  ['desiredRole', api.NodeRole],
  ['failureAction', api.UpdateConfig_FailureAction],
  ['membership', api.NodeSpec_Membership],
  ['order', api.UpdateConfig_UpdateOrder],
  ['role', api.NodeRole],
]);
/** Of a request itself. In a spec, the only text that is kept is the image. */
const TEXTS = new Set([
  'role',
  'stack',
  'format',
  'to',
  'from',
  'node',
  'volume',
  'fromVolume',
  'backupId',
  'names',
  'addGrants',
  'removeGrants',
]);
/** Here a zero is something that was asked for. */
const EVEN_ZERO = new Set(['replicas']);

function shown(key: string, value: unknown, names = ENUMS.get(key)): string | undefined {
  if (typeof value === 'number') return names?.[value]?.toLowerCase() ?? String(value);
  if (typeof value === 'boolean') return String(value);
  if (isMessage(value) && typeof value.nanos === 'number')
    return formatDuration(toMillis(value as unknown as api.Duration));
  return key === 'image' ? text(value) : undefined;
}

function changes(before: unknown, after: unknown, path: readonly string[], kind: string): Entry[] {
  const key = path.at(-1) ?? '';
  if (equal(before, after)) return [];
  const name = path.join('.').slice(0, MAX_TEXT_LENGTH);
  if (path.at(-2) === 'labels')
    return [[name, before === undefined ? 'added' : after === undefined ? 'removed' : 'changed']];
  const value = shown(
    key,
    after,
    kind === 'volume' && key === 'availability' ? api.VolumeSpec_VolumeAvailability : undefined,
  );
  // The keys of other maps are the user's too, and may be spelt like a field.
  if (value !== undefined) return key !== 'image' || path.at(-2) === 'container' ? [[name, value]] : [];
  if (!isMessage(after) || path.length === MAX_DEPTH) return [];
  const old = isMessage(before) ? before : {};
  return Object.keys({ ...old, ...after }).flatMap((each) => changes(old[each], after[each], [...path, each], kind));
}

function asked(request: Fields): Entry[] {
  const entries: Entry[] = [];
  const note = (key: string, field: unknown): void => {
    const isText = TEXTS.has(key) && (typeof field === 'string' || Array.isArray(field));
    const value = isText ? text(String(field)) : field || EVEN_ZERO.has(key) ? shown(key, field) : undefined;
    if (value !== undefined) entries.push([key === 'names' ? 'grants' : key, value]);
  };
  for (const key in request) if (key !== 'names') note(key, request[key]);
  note('names', (request.grants as Fields | undefined)?.names);
  return entries;
}

/** `before` is the spec that the request would replace. */
export function valuesOf(request: Fields, kind = '', before?: unknown): { values?: Record<string, string> } {
  const changed = before && request.spec ? changes(before, request.spec, [], kind) : [];
  const entries = [...asked(request), ...changed].slice(0, MAX_VALUES);
  return entries.length > 0 ? { values: Object.fromEntries(entries) } : {};
}
