// The power of each of the three nodes is cut in each phase of a move, while PostgreSQL takes numbered writes.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { DebianHosts } from '../lab/support/hosts.js';
import { Database } from '../lab/support/postgres.js';
import { eventually, eventuallyPasses } from '../support/wait.js';

let lab;
let manager;
let database;

/** Counts the source's runs of rsync. The one that is held crawls, or waits if it sends little, until the cut comes. */
const gate = (shared) => `#!/bin/sh
if [ -e ${shared}/hold-$(hostname) ] && echo >>${shared}/runs && [ $(wc -l <${shared}/runs) = $(cat ${shared}/hold-$(hostname)) ]; then
  (sleep 0.3; touch ${shared}/held) >/dev/null 2>&1 3>&- &
  case "$*" in --version | *--checksum*) sleep 5 ;; esac
  exec /usr/bin/rsync --bwlimit=1 "$@"
fi
exec /usr/bin/rsync "$@"`;

beforeAll(async () => {
  lab = await DebianHosts.up(3);
  [manager] = lab.hosts;
  await lab.formCluster({ managers: 1, workers: 2 });
  await manager.ctl('cluster', 'update', '--heartbeatperiod', '1s');
  database = await Database.start(lab);
  database.set('rsync', gate(database.shared));
  for (const host of database.workers) await host.exec('install', `${database.shared}/rsync`, '/usr/local/bin/');
});
afterAll(() => lab?.down());

const RUNS = { preparing: 1, copying: 2, 'stopping its tasks': undefined, 'copying the rest': 3, verifying: 4 };
const CASES = Object.keys(RUNS).flatMap((phase) => ['source', 'target', 'leader'].map((victim) => [victim, phase]));

test.each(CASES)('the %s loses power while the move is %s', async (victim, phase) => {
  const [source, target] = await database.places();
  const hold = RUNS[phase] ? `hold-${source.name}` : 'hold-stop';
  database.clear('held', 'runs');
  database.set(hold, String(RUNS[phase]));
  await eventuallyPasses(() => manager.ctl('volume', 'move', 'pgdata', '--to', target.name, '--detach'));
  await eventually(() => database.isSet('held'));
  expect((await database.copies())[0].note).toBe(`moving: ${phase}`);

  const host = { source, target, leader: manager }[victim];
  await host.crash();
  database.clear(hold);
  await host.boot();
  await eventuallyPasses(async () => expect((await database.copies())[0].note).not.toMatch(/^moving/), 90_000);
  await database.expectWhole();
  const [home, other] = await database.places();
  expect(await home.containers('db')).toHaveLength(1);
  expect(await other.containers('db')).toEqual([]);
  if (victim === 'leader') expect(home).toBe(target);
});
