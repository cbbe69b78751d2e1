import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Config } from '../api/swarmkit.js';
import { Tables } from '../model/tables.js';
import { listMatching, listMatchingAny } from './filters.js';

const RUNS = { seed: Number(process.env.FUZZ_SEED ?? 1), numRuns: Number(process.env.FUZZ_RUNS ?? 500) };

const word = (minLength) => fc.string({ unit: fc.constantFrom('a', 'b', 'B'), minLength, maxLength: 3 });
const labels = fc.dictionary(fc.constantFrom('x', 'y', 'constructor'), fc.constantFrom('', '1', '2'), { maxKeys: 2 });
const few = (item) => fc.oneof(fc.constant([]), fc.array(item, { maxLength: 3 }));
const filters = fc.record({ names: few(word(1)), namePrefixes: few(word(0)), idPrefixes: few(word(0)), labels });
const objects = fc.uniqueArray(fc.record({ name: word(1), labels }), { selector: ({ name }) => name.toLowerCase() });

function agreesWith(list, model) {
  const property = fc.property(objects, filters, (all, wanted) => {
    const view = new Tables();
    const rows = all.map((annotations) => ({ id: [...annotations.name].reverse().join(''), ...annotations }));
    for (const { id, ...annotations } of rows)
      view.put('config', id, Config.fromPartial({ id, spec: { annotations } }));
    const labelled = ({ labels: has }) =>
      Object.entries(wanted.labels).every(([key, value]) => Object.hasOwn(has, key) && (!value || has[key] === value));
    const expected = rows.filter((row) => labelled(row) && model(row, wanted)).map(({ id }) => id);
    expect(list(view, 'config', wanted).map(({ id }) => id)).toEqual(expected.sort());
  });
  fc.assert(property, RUNS);
}

const starts = (text, prefixes) => prefixes.some((prefix) => text.startsWith(prefix));

test('a service or a network must pass every filter', () => {
  agreesWith(
    listMatching,
    ({ id, name }, { names, namePrefixes, idPrefixes }) =>
      (names.length === 0 || names.includes(name)) &&
      (namePrefixes.length === 0 || starts(name, namePrefixes)) &&
      (idPrefixes.length === 0 || starts(id, idPrefixes)),
  );
});

test('a secret, a config or a resource passes by any one name, prefix or ID', () => {
  const lower = (texts) => texts.map((text) => text.toLowerCase());
  agreesWith(
    listMatchingAny,
    ({ id, name }, { names, namePrefixes, idPrefixes }) =>
      names.length + namePrefixes.length + idPrefixes.length === 0 ||
      lower(names).includes(name.toLowerCase()) ||
      starts(name.toLowerCase(), lower(namePrefixes)) ||
      starts(id, idPrefixes),
  );
});
