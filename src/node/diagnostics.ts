import { join } from 'node:path';
import { KINDS } from '../api/objects.js';
import { writeAtomically } from '../runtime/disk.js';
import { packageVersion } from '../runtime/package.js';
import type { Runtime } from '../runtime/runtime.js';
import type { LocalNode } from './node.js';
import type { StateDirectory } from './state-directory.js';

/** Node's own report also holds the command line and the environment, where tokens and keys may be. */
const SAFE_SECTIONS = ['javascriptHeap', 'resourceUsage', 'uvthreadResourceUsage', 'libuv', 'userLimits'];

function reportOn(node: LocalNode): object {
  const manager = node.member?.manager;
  // Under --expose-gc the heap's figures count only what is live.
  globalThis.gc?.();
  Object.assign(process.report, { excludeNetwork: true });
  const runtime = process.report.getReport() as Record<string, unknown>;
  return {
    version: packageVersion(),
    nodeJs: process.version,
    uptimeSeconds: Math.round(process.uptime()),
    timers: process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length,
    node: node.state(),
    hasSession: node.member?.agent?.session() !== undefined,
    manager: manager && {
      leads: manager.leads,
      members: manager.replication.members(),
      appliedIndex: manager.store.index,
      watchers: manager.store.watcherCount,
      objects: Object.fromEntries(KINDS.map((kind) => [kind, manager.store.committed.count(kind)])),
    },
    ...Object.fromEntries(SAFE_SECTIONS.map((section) => [section, runtime[section]])),
  };
}

/** Writes a report that is safe to attach to a bug, and logs where it is. */
export async function writeDiagnostics(
  { clock, log }: Runtime,
  directory: StateDirectory,
  node: LocalNode,
): Promise<void> {
  const file = join(directory.path, `diagnostics-${new Date(clock.now()).toISOString().replaceAll(':', '')}.json`);
  try {
    await writeAtomically(directory.disk, file, Buffer.from(`${JSON.stringify(reportOn(node), null, 2)}\n`));
    log.info({ file }, 'wrote a diagnostic report');
  } catch (err) {
    log.error({ err, file }, 'cannot write a diagnostic report');
  }
}
