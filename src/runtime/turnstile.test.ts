import { expect, test } from 'vitest';
import { Turnstile } from './turnstile.js';

function turnstileOf(costPerTurn) {
  const deferred = [];
  const turnstile = new Turnstile({ defer: (callback) => deferred.push(callback) }, costPerTurn);
  const started = [];
  return {
    deferred,
    enter: (name, cost) => Promise.resolve(turnstile.pass(cost)).then(() => started.push(name)),
    /** Gives what started during the turn. */
    async endTurn() {
      await new Promise(setImmediate);
      const names = started.splice(0).join('');
      for (const callback of deferred.splice(0)) callback();
      return names;
    },
  };
}

test('a crowd is spread over turns in order, and latecomers do not jump the queue', async () => {
  const { enter, endTurn, deferred } = turnstileOf(3);
  for (const name of 'abcdefg') enter(name);
  expect(await endTurn()).toBe('abc');
  enter('h');
  expect(await endTurn()).toBe('def');
  expect(await endTurn()).toBe('gh');
  expect(deferred).toEqual([]);
  enter('i');
  expect(await endTurn()).toBe('i');
});

test('work that costs more than a turn allows gets a turn to itself', async () => {
  const { enter, endTurn } = turnstileOf(3);
  enter('a', 10);
  enter('b', 10);
  enter('c');
  expect([await endTurn(), await endTurn(), await endTurn()]).toEqual(['a', 'b', 'c']);
});
