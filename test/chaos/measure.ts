// Applies faults to a site, and counts what they cost.
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../support/wait.js';
import { FAULTS } from './faults.js';
import { INTERVAL_MS } from './site.js';

/** Longer than any goal, so that a miss shows. */
const HOLD_MS = 5000;
/** Losses closer together than this are one gap, although other requests are answered between them. */
const SAME_GAP_MS = 1000;

export function tally(requests) {
  const lost = requests.filter(({ error }) => error).sort((a, b) => a.at - b.at);
  let [gapMs, began] = [0, 0];
  for (const [i, { at }] of lost.entries()) {
    if (i === 0 || at - lost[i - 1].at > SAME_GAP_MS) began = at;
    gapMs = Math.max(gapMs, at - began + INTERVAL_MS);
  }
  return { sent: requests.length, lost: lost.length, gapMs, first: lost[0], last: lost.at(-1) };
}

/** Counts from before the first fault until all is well again. `holdMs` replaces the faults' own. */
export async function measure(site, names, holdMs = undefined) {
  const faults = names.map((name) => FAULTS[name]);
  const database = await site.h3.containers('db');
  const from = Date.now();
  const undo = [];
  try {
    for (const { apply } of faults) undo.push(await apply(site));
    await sleep(holdMs ?? Math.max(...faults.map((fault) => fault.holdMs ?? HOLD_MS)));
  } finally {
    for (const each of undo.reverse()) await each();
  }
  const healed = Date.now();
  // Requests that time out are the last to be told.
  await eventually(() => site.requests.at(-1).at > healed + 2200);
  await site.settled();
  const requests = site.requests.filter(({ at }) => at >= from);
  const spared = faults.every(({ sparesDatabase }) => sparesDatabase);
  const paths = Object.keys(site.paths).filter((path) => spared || path !== 'db');
  return {
    names,
    goalMs: faults.reduce((sum, { goalMs }) => sum + goalMs, 0),
    paths: Object.fromEntries(paths.map((path) => [path, tally(requests.filter((each) => each.path === path))])),
    restartedDatabase: spared && `${await site.h3.containers('db')}` !== `${database}`,
    falseAlarm:
      faults.every(({ raisesNoAlarm }) => raisesNoAlarm) &&
      requests.some(({ path, backends }) => path === 'name' && backends < 3),
  };
}

export function meetsGoal({ paths, goalMs, restartedDatabase, falseAlarm }) {
  return !restartedDatabase && !falseAlarm && Object.values(paths).every(({ gapMs }) => gapMs <= goalMs);
}

/** Each fault alone, and then some pairs. The seed decides the order and the pairs. */
export function schedule(random, names, pairs) {
  const shuffled = (list) =>
    list
      .map((each) => [random.fraction(), each])
      .sort(([a], [b]) => a - b)
      .map(([, each]) => each);
  const fit = (a, b) => !FAULTS[a].uses.some((thing) => FAULTS[b].uses.includes(thing));
  const all = names.flatMap((a, i) => names.slice(i + 1).flatMap((b) => (fit(a, b) ? [[a, b]] : [])));
  return [...shuffled(names).map((name) => [name]), ...shuffled(all).slice(0, pairs).map(shuffled)];
}
