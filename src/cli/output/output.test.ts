import { expect, test } from 'vitest';
import { leafFields } from '../../../test/support/proto-fields.js';
import { jsonText, toJson } from './json.js';
import { details, table } from './layout.js';
import { printableBlock, render, toned } from './text.js';
import { ago, sizeText, sortByName } from './units.js';

const plain = (lines) => lines.map((line) => render(line, false));

test('a table has the header, rule and gaps of SwarmKit', () => {
  expect(
    plain(
      table(
        ['ID', 'Name', 'Role'],
        [
          ['abc', '東京', toned('x', 'good')],
          ['d', 'a\nb', ''],
        ],
      ),
    ),
  ).toEqual(['ID   Name  Role', '--   ----  ----', 'abc  東京  x', 'd    a\\nb']);
});

test('details align, and leave out what is empty', () => {
  expect(plain(details([['ID', 'a'], 'Spec', ['  Image', 'b'], ['  User', '']]))).toEqual([
    'ID             : a',
    'Spec',
    '  Image        : b',
  ]);
});

test("users' text cannot command a terminal", () => {
  const hostile = 'a\x1b]0;title\x07\x9b2J\u202eb\r';
  expect(render(toned(hostile, 'bad'), true)).toBe('\x1b[31ma\\x1b]0;title\\x07\\x9b2J\\u202eb\\r\x1b[0m');
  expect(jsonText(hostile)).toMatch(/^[ -~]+\n$/);
  expect(JSON.parse(jsonText(hostile))).toBe(hostile);
  expect(printableBlock('\x1b[8mred\t\x1b[2J\n')).toBe('\x1b[8mred\t\\x1b[2J\x1b[0m\n');
});

test('a line is cut to the width of the terminal', () => {
  expect(render(['abc', toned('defgh', 'dim'), 'ij'], false, 6)).toBe('abcde…');
});

test.each(['Cluster', 'Node', 'Network', 'Service', 'Task', 'Volume'])('JSON names every enum of a %s', (message) => {
  const enums = leafFields(message).filter(({ values }) => values);
  expect(enums.length).toBeGreaterThan(0);
  for (const { path, values } of enums) {
    const names = values.map(({ number }) => toJson(number, [message.toLowerCase(), ...path]));
    expect({ path, names }).toEqual({ path, names: values.map(({ name }) => name) });
  }
});

test('JSON has readable times and durations, and no registry credentials', () => {
  const value = {
    createdAt: { seconds: 60, nanos: 0 },
    delay: { seconds: 90, nanos: 0 },
    pullOptions: {},
    data: Buffer.from('a'),
  };
  expect(toJson(value, [])).toEqual({ createdAt: '1970-01-01T00:01:00.000Z', delay: '1m30s', data: 'YQ==' });
});

test('units', () => {
  expect([0, 1, 90, 7200].map((seconds) => ago({ seconds: 0, nanos: 0 }, seconds * 1000))).toEqual([
    'now',
    '1 second ago',
    '1 minute ago',
    '2 hours ago',
  ]);
  expect([5, 1536, 512 * 2 ** 20].map(sizeText)).toEqual(['5 B', '1.5 KiB', '512 MiB']);
  expect(sortByName(['n10', 'n2', 'm'], (name) => name)).toEqual(['m', 'n2', 'n10']);
});
