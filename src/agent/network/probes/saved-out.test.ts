import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { loadOut, NONE_OUT, orRemembered } from './saved-out.js';

test('format 1 opens, and any other file counts as empty', async () => {
  expect(await loadOut(fileURLToPath(new URL('fixtures/out-1.json', import.meta.url)))).toEqual({
    own: [['task1', 'not ready']],
    peers: [['node2', ['task2']]],
    answering: [],
  });
  expect(await loadOut(fileURLToPath(import.meta.url))).toEqual(NONE_OUT);
});

test("a peer's answer replaces what was remembered of it", () => {
  const peer = { silent: false, ended: new Set() };
  expect(orRemembered(undefined, ['a']).hostStatus).toEqual({ out: ['a'] });
  expect(orRemembered(peer, ['a']).hostStatus).toEqual({ out: ['a'] });
  expect(orRemembered({ ...peer, hostStatus: {} }, ['a']).hostStatus).toEqual({});
});
