// Backs up and restores the volumes of this node's Engine.
import { execFile } from 'node:child_process';
import { readdir, rename, rm, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { type BackupEntry, type BackupOrder_Volumes, ExecStart } from '../../api/starling.js';
import { type Engine, ignoreStatus, path } from '../../engine/client.js';
import { systemDisk } from '../../runtime/disk.js';
import type { Runtime } from '../../runtime/runtime.js';
import { childController } from '../../runtime/signals.js';
import { execute } from '../executors/docker/exec.js';
import type { Restic } from './restic.js';

export interface VolumeHost {
  readonly runtime: Runtime;
  readonly engine: Engine;
  readonly signal: AbortSignal;
}

interface Volume {
  readonly Name: string;
  readonly Driver: string;
  readonly Mountpoint: string;
  readonly Options?: Readonly<Record<string, string>> | null;
}

const exists = (file: string): Promise<boolean> =>
  stat(file).then(
    () => true,
    () => false,
  );

/** The folder itself is missing after a power cut in the middle of a restore's swap. */
async function folderOf({ Name, Driver, Mountpoint, Options }: Volume): Promise<string> {
  if (Driver !== 'local' || Options?.device)
    throw new Error(`the volume ${Name} keeps its data elsewhere than on this node`);
  if (!(await exists(dirname(Mountpoint)))) throw new Error(`swarmd cannot read ${Mountpoint}`);
  return Mountpoint;
}

const inspect = ({ engine, signal }: VolumeHost, name: string): Promise<Volume | undefined> =>
  engine.json<Volume>('GET', path`/volumes/${name}`, { signal }).catch(ignoreStatus(404));

const create = ({ engine, signal }: VolumeHost, Name: string): Promise<Volume> =>
  engine.json<Volume>('POST', '/volumes/create', { body: { Name }, signal });

/** Its output may hold the task's secrets, so only its exit code leaves the node. */
async function runBefore(host: VolumeHost, containerId: string, command: string): Promise<void> {
  const life = childController(host.signal);
  try {
    const container = { route: (action: string) => path`/containers/${containerId}` + action };
    const execution = await execute(host, container, ExecStart.create({ command: ['sh', '-c', command] }), life.signal);
    for await (const _ of execution.outputs);
    const code = await execution.exitCode();
    if (code !== 0) throw new Error(`the command of starling.backup.before exited with ${code}`);
  } finally {
    life.abort();
  }
}

export async function backUpVolumes(
  host: VolumeHost,
  restic: Restic,
  order: BackupOrder_Volumes,
): Promise<BackupEntry[]> {
  const folders = new Map<string, string>();
  for (const name of order.names) {
    const volume = await inspect(host, name);
    if (!volume) throw new Error(`there is no volume ${name} on this node`);
    const folder = await folderOf(volume);
    if (!(await exists(folder))) throw new Error(`swarmd cannot read ${folder}`);
    folders.set(name, folder);
  }
  await restic.openForWriting();
  if (order.before) await runBefore(host, order.containerId, order.before);
  const made: BackupEntry[] = [];
  for (const [name, folder] of folders) made.push(await restic.saveFolder(name, folder));
  for (const name of order.names) await restic.forget(name);
  return made;
}

async function holderOf({ engine, signal }: VolumeHost, name: string): Promise<string | undefined> {
  const query = { all: true, filters: { volume: [name], status: ['running', 'paused', 'restarting'] } };
  const [container] = await engine.json<{ Names: string[] }[]>('GET', '/containers/json', { query, signal });
  return container?.Names[0]?.slice(1);
}

async function checkUnused(host: VolumeHost, name: string): Promise<void> {
  const holder = await holderOf(host, name);
  if (holder) throw new Error(`the volume ${name} is in use by the container ${holder}: stop that first`);
}

/**
 * The backup is written and verified beside the volume, and only then takes the place of its folder. The old folder
 * becomes a volume of its own, whose name is returned, unless it was empty.
 */
export async function restoreVolume(host: VolumeHost, restic: Restic, name: string, backupId: string): Promise<string> {
  const { engine, runtime } = host;
  await checkUnused(host, name);
  const existing = await inspect(host, name);
  if (existing) await folderOf(existing);
  const keptAs = `${name}.before-restore-${new Date(runtime.clock.now()).toISOString().replace(/\D/g, '')}`;
  const kept = await folderOf(await create(host, keptAs));
  const staging = join(dirname(kept), 'restoring');
  let holdsData = false;
  try {
    await restic.restore(backupId, staging);
    const restored = join(staging, basename(kept));
    if (!(await exists(restored))) throw new Error(`the backup ${backupId} holds no volume`);
    await promisify(execFile)('sync', ['-f', staging]);
    await checkUnused(host, name);
    const folder = await folderOf(await create(host, name));
    if (await exists(folder)) {
      await rename(folder, kept);
      holdsData = true;
    }
    await rename(restored, folder).catch(async (error: unknown) => {
      if (holdsData) await rename(kept, folder);
      holdsData = false;
      throw error;
    });
    for (const each of [folder, kept]) await systemDisk.syncFolder(dirname(each));
    const late = await holderOf(host, name);
    if (late)
      throw new Error(
        `the container ${late} started during the restore, and may write to ${keptAs}: stop it, and restore again`,
      );
    holdsData = (await readdir(kept)).length > 0;
    return holdsData ? keptAs : '';
  } finally {
    await rm(staging, { recursive: true, force: true });
    if (!holdsData) await engine.json('DELETE', path`/volumes/${keptAs}`).catch(() => {});
  }
}
