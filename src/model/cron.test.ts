import { expect, test } from 'vitest';
import { nextTick } from './cron.js';

function ticks(pattern, timezone, from, count) {
  let time = Date.parse(from);
  return Array.from({ length: count }, () => {
    time = nextTick(pattern, timezone, time);
    return new Date(time).toISOString().slice(5, 16);
  });
}

test('a frequent schedule keeps its pace through both changes of the clock', () => {
  expect(ticks('*/30 * * * *', 'Europe/Paris', '2025-10-26T00:00Z', 4)).toEqual(
    ['00:30', '01:00', '01:30', '02:00'].map((time) => `10-26T${time}`),
  );
  expect(ticks('*/30 * * * *', 'Europe/Paris', '2025-03-30T00:00Z', 4)).toEqual(
    ['00:30', '01:00', '01:30', '02:00'].map((time) => `03-30T${time}`),
  );
});

test('a daily time in the repeated hour comes once, wherever in that hour the search starts', () => {
  for (const from of ['05:30', '05:31', '06:00', '06:29']) {
    expect(ticks('30 1 * * *', 'America/New_York', `2025-11-02T${from}Z`, 1)).toEqual(['11-03T06:30']);
  }
});

test('with both a day of the month and of the week, either matches', () => {
  expect(ticks('0 0 1 * MON', 'UTC', '2025-01-26T00:00Z', 3)).toEqual(['01-27T00:00', '02-01T00:00', '02-03T00:00']);
});
