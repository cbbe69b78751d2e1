import { expect, test, vi } from 'vitest';
import { notFound, outOfSequence } from '../api/errors.js';
import { retryOnConflict } from './conflicts.js';

test('a conflict is tried again, up to the limit', async () => {
  const write = vi.fn().mockRejectedValueOnce(outOfSequence('web')).mockResolvedValue('done');
  expect(await retryOnConflict(2, write)).toBe('done');

  const stale = vi.fn().mockRejectedValue(outOfSequence('web'));
  await expect(retryOnConflict(3, stale)).rejects.toThrow('out of sequence');
  expect(stale).toHaveBeenCalledTimes(3);
});

test('any other error ends it at once', async () => {
  const write = vi.fn().mockRejectedValue(notFound('service web not found'));
  await expect(retryOnConflict(3, write)).rejects.toThrow('not found');
  expect(write).toHaveBeenCalledTimes(1);
});
