import { mkdir, readFile, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { failedPrecondition, messageOf } from '../api/errors.js';

/** After a reboot the ID in a file that was left behind may be any other process's, so its command is checked. */
async function isAnotherSwarmd(pid: number): Promise<boolean> {
  if (!(pid > 0) || pid === process.pid) return false;
  return (await readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => '')).includes('swarmd');
}

/** Returns a function that removes the file. */
export async function writePidfile(path: string): Promise<() => Promise<void>> {
  const holder = Number(await readFile(path, 'utf8').catch(() => ''));
  if (await isAnotherSwarmd(holder))
    throw failedPrecondition(`--pidfile: ${path} belongs to process ${holder}, which is still running`);
  try {
    await mkdir(dirname(path), { recursive: true });
    await writeFile(path, `${process.pid}\n`);
  } catch (error) {
    throw failedPrecondition(`--pidfile: cannot write ${path}: ${messageOf(error)}`);
  }
  return () => rm(path, { force: true });
}
