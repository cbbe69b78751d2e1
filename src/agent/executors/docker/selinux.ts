// Labels a task's secrets and configs for SELinux. The Engine does that for its own, and not for a bind mount.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

const TIMEOUT_MS = 10_000;

/** `label` is the container's mount label, whose categories no other container has. */
export async function relabel(folder: string, label: string): Promise<void> {
  await promisify(execFile)('chcon', ['--recursive', '--no-dereference', '--', label, folder], { timeout: TIMEOUT_MS });
}
