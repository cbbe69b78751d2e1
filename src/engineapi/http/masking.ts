// What the debug log and the read-only socket may show of a JSON value.

import { isObject } from '../../http/json.js';
import { maskOptions, maskVariable } from '../../model/masking.js';

const MASK = '*****';

/** Keys that hold a secret, and keys of the free-form options in which drivers take their passwords. */
const SECRET = /^(data|secret|password|auth|jointoken|signingcakey|unlockkey|(identity|registry)token)$/i;
const OPTIONS = /^(options|driveropts|jointokens)$/i;

function maskedVariable(variable: unknown): unknown {
  return typeof variable === 'string' ? maskVariable(variable, MASK) : MASK;
}

/** A copy with secrets, the values of environment variables and drivers' options masked. Labels stay whole. */
export function masked(value: unknown, parentKey = ''): unknown {
  if (Array.isArray(value)) return value.map((item) => masked(item, parentKey));
  // A body that is a list of strings holds a plugin's settings.
  if (typeof value === 'string' && parentKey === '') return maskedVariable(value);
  if (!isObject(value)) return value;
  const maskEntry = (key: string, item: unknown): unknown => {
    if (item === null || item === undefined || /^labels$/i.test(key)) return item;
    if (/^env$/i.test(key)) return Array.isArray(item) ? item.map(maskedVariable) : MASK;
    if (SECRET.test(key) && typeof item === 'string') return MASK;
    if (OPTIONS.test(key) || /^logconfig\.config$/i.test(`${parentKey}.${key}`)) return maskOptions(item, MASK);
    return masked(item, key);
  };
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, maskEntry(key, item)]));
}
