// A short run of `npm run chaos`. It checks that traffic recovers while a fault lasts, and leaves the times to that command.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { FAULTS } from '../chaos/faults.js';
import { Site } from '../chaos/site.js';
import { eventually } from '../support/wait.js';

let site;

beforeAll(async () => {
  site = await Site.up();
});
afterAll(() => site?.down());

/** A second's worth of requests, all begun from now on, are answered by this many tasks. */
function flowsTo(backends, lostPath) {
  const from = Date.now();
  return eventually(() => {
    const last = site.requests.filter(({ at, path }) => at > from && path !== lostPath).slice(-80);
    return (
      last.length === 80 && last.every((each) => !each.error && (each.path !== 'name' || each.backends === backends))
    );
  }, 20_000);
}

test('with no leader, traffic gets past a dead container, a hung name server and lost rules', async () => {
  const mend = await FAULTS['leaderless-death'].apply(site);
  await flowsTo(2);
  await FAULTS['hung-names'].apply(site);
  await flowsTo(2);
  await FAULTS['leaderless-restart'].apply(site);
  await flowsTo(2);
  expect(await site.h2.log()).toMatch(/name server does not answer.*name server has crashed/s);
  await mend();
  await site.settled();
});

test('a host whose swarmd is stopped still drops a silent peer', async () => {
  const mend = await FAULTS['unattended-cable'].apply(site);
  await flowsTo(2, 'db');
  await mend();
  await site.settled();
});

test('a drain waits for the stop delay, and says which task has nowhere to go', async () => {
  const { h1, h3, manage } = site;
  await manage(`docker service create --detach --no-resolve-image --name slow --constraint node.hostname==h3 \
    --label starling.stop-delay=10m --stop-grace-period 1ms busybox sleep 1d`);
  await site.pidOf(h3, 'slow');
  const { code, stderr } = await h1.tryCtl('node', 'drain', 'h3', '--wait', '--timeout', '4s');
  expect([code, stderr]).toEqual([1, expect.stringMatching(/not drained yet: .*slow\.1\.\w+ has yet to stop/)]);
  expect(stderr).toMatch(/db\.1\.\w+ has yet to run: no suitable node/);
  expect((await h3.containers('slow')).length).toBe(1);
});
