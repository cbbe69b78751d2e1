import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { decrypt } from './cipher.js';

const KEY = Buffer.alloc(32, 7);
const VALUE = readFileSync(new URL('fixtures/value-v1', import.meta.url));

test('opens a value of format version 1, but only under its own name and key', () => {
  expect(decrypt(KEY, 'live/state/leader', VALUE).toString()).toBe('{"nodeId":"a"}');
  expect(() => decrypt(KEY, 'live/state/cluster', VALUE)).toThrow('was changed');
  expect(() => decrypt(Buffer.alloc(32), 'live/state/leader', VALUE)).toThrow('another key');
  expect(() => decrypt(KEY, 'live/state/leader', VALUE.subarray(0, 30))).toThrow('cut short');
  expect(() => decrypt(KEY, 'live/state/leader', Buffer.concat([Buffer.of(2), VALUE]))).toThrow('format version 2');
});
