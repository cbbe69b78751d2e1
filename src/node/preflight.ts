// Checks at start for what would otherwise fail later and obscurely. Each says what to fix.
import { stat } from 'node:fs/promises';
import { errnoOf, failedPrecondition, messageOf } from '../api/errors.js';
import { compareVersions, Engine } from '../engine/client.js';
import type { Logger } from '../runtime/logger.js';
import type { Config } from './config/settings.js';
import type { StateDirectory } from './state-directory.js';

/** Docker 20.10. */
const OLDEST_API = '1.41';
const LOW_DISK_BYTES = 256 * 1024 * 1024;

/** An Engine that is not running is no error: it may start later than swarmd, and a manager can do without. */
async function checkEngine(address: string, log: Logger): Promise<void> {
  const engine = new Engine(address);
  let version: string;
  try {
    version = await engine.version();
  } catch (error) {
    if (errnoOf((error as Error).cause) === 'EACCES') {
      throw failedPrecondition(`${messageOf(error)}: run swarmd as root, or as a user in the socket's group`);
    }
    return log.warn(`${messageOf(error)} Until it answers, this node runs no tasks: start it, or set --engine-addr`);
  } finally {
    engine.close();
  }
  if (compareVersions(version, OLDEST_API) < 0) {
    throw failedPrecondition(
      `the Docker Engine at ${address} has API ${version}, and swarmd needs ${OLDEST_API}: upgrade it to Docker 20.10 or later`,
    );
  }
  if (process.getuid?.())
    log.warn('swarmd is not root, so it cannot set up networks or secrets for tasks: run it as root');
}

async function checkStateDirectory({ path, disk }: StateDirectory, log: Logger): Promise<void> {
  if ((await stat(path)).mode & 0o022) {
    log.warn(`other users can write to ${path}, and so could replace this node's keys: run \`chmod 700 ${path}\``);
  }
  const free = await disk.freeBytes(path);
  if (free < LOW_DISK_BYTES) log.warn(`only ${Math.floor(free / 2 ** 20)} MiB are free in ${path}: make room`);
}

export async function preflight(config: Config, directory: StateDirectory, log: Logger): Promise<void> {
  await checkStateDirectory(directory, log);
  if (config.executor === 'docker') await checkEngine(config['engine-addr'], log);
}
