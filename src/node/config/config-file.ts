import { readFileSync } from 'node:fs';
import { closest, distance } from 'fastest-levenshtein';
import { getNodeValue, type ParseError, parseTree, printParseErrorCode } from 'jsonc-parser';
import { errnoOf, invalidArgument, messageOf } from '../../api/errors.js';
import { own } from '../../api/objects.js';
import { type Given, SETTINGS, type Setting } from './settings.js';

/** Windows editors save with a byte-order mark, and PowerShell as UTF-16. */
function readText(path: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    throw invalidArgument(
      `cannot read the config file ${path}: ${errnoOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error)}`,
    );
  }
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw invalidArgument(`the config file ${path} is not UTF-8 text: save it as UTF-8`);
  }
}

function whyNotAllowed(key: string, given: Given): string | undefined {
  const setting = own<Setting>(SETTINGS, key);
  if (setting?.flagOnly) return `"${key}" can only be given as the flag --${key}`;
  if (setting) return key in given ? `"${key}" is given twice` : undefined;
  const nearest = closest(key.toLowerCase(), Object.keys(SETTINGS));
  return `unknown key ${JSON.stringify(key)}${distance(key.toLowerCase(), nearest) <= 3 ? `; did you mean "${nearest}"?` : ''}`;
}

/** JSON, in which comments and trailing commas are allowed. An error names the line, and never quotes a value. */
export function readConfigFile(path: string): Given {
  const text = readText(path);
  const at = (offset: number): string => `${path}:${text.slice(0, offset).split(/\r\n?|\n/).length}`;
  const errors: ParseError[] = [];
  const root = parseTree(text, errors, { allowTrailingComma: true, allowEmptyContent: true });
  if (errors[0]) {
    const cause = printParseErrorCode(errors[0].error)
      .replace(/\B[A-Z]/g, ' $&')
      .toLowerCase();
    throw invalidArgument(`${at(errors[0].offset)}: invalid JSON: ${cause}`);
  }
  if (root && root.type !== 'object') throw invalidArgument(`${at(root.offset)}: expected an object of settings`);
  const given: Record<string, unknown> = {};
  for (const { children: [key, value] = [], offset } of root?.children ?? []) {
    const problem = whyNotAllowed(key?.value, given);
    if (problem) throw invalidArgument(`${at(offset)}: ${problem}`);
    if (value && value.type !== 'null') given[key?.value] = getNodeValue(value);
  }
  return given;
}
