// The last release, built from this repository's history with this checkout's dependencies.
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../../src/runtime/package.js';
import { run } from './commands.js';

const RELEASE = '606b83e';

/** Builds it in an empty folder, and gives the path of its swarmd. */
export async function buildRelease(folder) {
  const archive = join(folder, 'release.tar');
  await run(['git', '-C', packagePath('.'), 'archive', '--output', archive, RELEASE]);
  await run(['tar', '--extract', '--file', archive, '--directory', folder]);
  symlinkSync(packagePath('node_modules'), join(folder, 'node_modules'));
  await run([process.execPath, 'scripts/build.js'], { cwd: folder, timeout: 400_000 });
  return join(folder, 'dist/cmd/swarmd.js');
}
