import { expect, test } from 'vitest';
import { Queue } from './queue.js';

test('an abort that drops items is not taken for the clean end that came before it', async () => {
  const queue = new Queue();
  queue.push('unread');
  queue.end();
  queue.abort(new Error('cancelled'));
  await expect(queue[Symbol.asyncIterator]().next()).rejects.toThrow('cancelled');
});
