// The agent's tasks in LevelDB: `version` holds the format's number, and `task/ID` an encoded Task.
import { mkdir, rm } from 'node:fs/promises';
import { Level } from 'level';
import { errnoOf, failedPrecondition, messageOf } from '../../api/errors.js';
import { Task } from '../../api/swarmkit.js';
import { encode } from '../../api/wire.js';
import type { Logger } from '../../runtime/logger.js';
import type { TaskStorage } from './storage.js';

const FORMAT = '1';
const PREFIX = 'task/';
const AFTER_PREFIX = 'task0';

type Database = Level<string, Buffer>;

/** A damaged database is started afresh: the managers send the tasks again, and their containers are adopted. */
export async function openTaskStorage(folder: string, log: Logger): Promise<TaskStorage> {
  const [db, tasks] = await open(folder).catch(async (error: Error) => {
    const cause = error.cause ?? error;
    if (errnoOf(cause) === 'LEVEL_LOCKED') throw failedPrecondition(`${folder} is in use by another swarmd`);
    if (!isDamage(cause)) {
      throw failedPrecondition(`cannot open ${folder}: ${messageOf(cause)}`);
    }
    log.warn(`${folder} is damaged and is rebuilt from the managers: ${messageOf(cause)}`);
    await rm(folder, { recursive: true });
    return open(folder);
  });
  return {
    load: async () => tasks.splice(0),
    write: (changes) =>
      db.batch(
        [...changes].map(([id, task]) =>
          task ? { type: 'put', key: PREFIX + id, value: encode(Task, task) } : { type: 'del', key: PREFIX + id },
        ),
      ),
    close: () => db.close(),
  };
}

/** A bad checksum, a record that does not decode, or a table that is missing or cut short. */
function isDamage(error: unknown): boolean {
  if (errnoOf(error) === 'LEVEL_IO_ERROR') return /No such file|Invalid argument/.test(messageOf(error));
  return errnoOf(error) === 'LEVEL_CORRUPTION' || error instanceof RangeError;
}

async function open(folder: string): Promise<[Database, Task[]]> {
  await mkdir(folder, { recursive: true, mode: 0o700 });
  const db: Database = new Level(folder, { valueEncoding: 'buffer', cacheSize: 0, writeBufferSize: 1024 * 1024 });
  await db.open();
  try {
    const format = (await db.get('version'))?.toString();
    if (format === undefined) await db.put('version', Buffer.from(FORMAT), { sync: true });
    else if (format !== FORMAT) throw new Error(`it has format ${format}, and this swarmd reads format ${FORMAT}`);
    const records = await db.values({ gt: PREFIX, lt: AFTER_PREFIX }).all();
    return [db, records.map((record) => Task.decode(record))];
  } catch (error) {
    await db.close();
    throw error;
  }
}
