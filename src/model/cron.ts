// Cron schedules: five fields, or six with the seconds first.
import { Cron } from 'croner';
import { messageOf } from '../api/errors.js';

/** The first tick after `time`, if there is one. */
export function nextTick(pattern: string, timezone: string, time: number): number | undefined {
  const schedule = new Cron(pattern, { timezone });
  // In the hour that the end of daylight saving repeats, the library can answer with a tick of the first pass.
  for (let from = time; ; from += 60_000) {
    const tick = schedule.nextRun(new Date(from))?.getTime();
    if (tick === undefined || tick > time) return tick;
  }
}

/** Returns the pattern, or throws an Error that says what is wrong with it. */
export function readCronPattern(text: string): string {
  const fields = text.split(/\s+/);
  // The library takes text with a colon for a date.
  const wellFormed = /^@\w+$/.test(text) || ((fields.length === 5 || fields.length === 6) && !text.includes(':'));
  if (!wellFormed || text.length > 1000) throw new Error('expected 5 fields, or 6 with the seconds first');
  let tick: number | undefined;
  try {
    tick = nextTick(text, 'UTC', Date.UTC(2000, 0));
  } catch (error) {
    throw new Error(messageOf(error).replace(/^CronPattern: /, ''));
  }
  if (tick === undefined) throw new Error('no date ever matches it');
  return text;
}
