import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Code } from '../../api/errors.js';
import { Filters, MAX_FILTER_VALUES } from './filters.js';

const SEEDED = { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 300) };
const parse = (json, accepted = undefined) => Filters.parse(JSON.stringify(json), accepted);

test('lists and sets of values mean the same', () => {
  fc.assert(
    fc.property(fc.string(), fc.uniqueArray(fc.string()), (key, values) => {
      const set = Object.fromEntries(values.map((value) => [value, true]));
      expect(
        parse({ [key]: set })
          .get(key)
          .sort(),
      ).toEqual([...values].sort());
      expect(parse({ [key]: values }).get(key)).toEqual(values);
    }),
    SEEDED,
  );
});

test('any text is either read or refused as invalid', () => {
  const patterns = fc
    .string({ unit: fc.constantFrom(...'a(){}[]*+?|\\^$.,19') })
    .map((name) => JSON.stringify({ name: [name] }));
  fc.assert(
    fc.property(fc.oneof(fc.string(), fc.json(), patterns), (text) => {
      try {
        expect(typeof Filters.parse(text).matcher('name')('aaa')).toBe('boolean');
      } catch (error) {
        expect(error.code).toBe(Code.InvalidArgument);
      }
    }),
    SEEDED,
  );
});

test('a refusal names the cause', () => {
  expect(() => parse({ colour: ['red'] }, ['name', 'id'])).toThrow(
    "invalid filter 'colour': it must be one of name, id",
  );
  expect(() => parse({ name: 'web' })).toThrow("invalid filter 'name': its values must be a list of strings");
  const many = Array.from({ length: MAX_FILTER_VALUES + 1 }, (_, i) => String(i));
  expect(() => parse({ id: many })).toThrow('more than 10000 values');
});

test('a label is matched by its key, or by its key and its whole value', () => {
  const allows = (label, labels) => parse({ label: [label] }).allowsLabels(labels);
  expect([allows('a', { a: '' }), allows('a=b=c', { a: 'b=c' }), allows('a=', { a: '' })]).toEqual([true, true, true]);
  expect([allows('a=', { a: 'b' }), allows('constructor', {}), allows('a=b', { a: 'bb' })]).toEqual([
    false,
    false,
    false,
  ]);
});

test('a pattern that would backtrack for ever is answered', () => {
  const matches = parse({ name: ['^(a+)+$'] }).matcher('name');
  expect([matches('a'.repeat(200)), matches(`${'a'.repeat(200)}!`)]).toEqual([true, false]);
});
