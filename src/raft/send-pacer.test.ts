import { expect, test } from 'vitest';
import { Quorum } from '../../test/support/quorum.js';

const names = (count) => Array.from({ length: count }, (_, i) => `n${i}`);

test('under steady writes a majority syncs each one, and the other follower takes them in batches', async () => {
  const quorum = await Quorum.of(3);
  await quorum.clock.advance(1000);
  const followers = quorum.managers.slice(1);
  const before = followers.map(({ disk }) => disk.syncs);
  await quorum.put(...names(100));
  const [fewest, most] = followers.map(({ disk }, i) => disk.syncs - before[i]).sort((a, b) => a - b);
  expect(most).toBeGreaterThanOrEqual(100);
  expect(fewest).toBeLessThan(50);
  await quorum.clock.advance(25);
  for (const follower of followers) expect(follower.names()).toHaveLength(100);
});

test.each([1, 2])(
  'follower %i stalls under steady writes, and delays one of them by one interval at most',
  async (index) => {
    const quorum = await Quorum.of(3);
    await quorum.put(...names(20));
    const timed = async (name) => {
      const start = quorum.clock.monotonic();
      await quorum.put(name);
      return quorum.clock.monotonic() - start;
    };
    const usual = await timed('usual');
    quorum.managers[index].pause();
    expect(await timed('first')).toBeLessThanOrEqual(usual + 10);
    for (const name of ['second', 'third', 'fourth']) expect(await timed(name)).toBe(usual);
  },
);
