import { join } from 'node:path';
import { writeAtomically } from '../../runtime/disk.js';
import { Damage } from './damage.js';
import { ETCD_KEY_FILE, type Folder, fileName, serialOf } from './folder.js';
import { type KnownPeer, MANIFEST, type Manifest, manifestPath, readManifest, writeManifest } from './manifest.js';
import { Segment, type SegmentContents } from './segment.js';
import {
  type ReadSnapshot,
  readSnapshot,
  type SnapshotFile,
  type SnapshotImage,
  writeSnapshot,
} from './snapshot-file.js';

/** While this file is there, files without a manifest are the remains of a first start. */
const BLANK = 'blank';
/** A line of that file. A node that is being rebuilt must not be taken for a new one. */
const AFTER_DAMAGE = 'after-damage';
/** The last damaged files are kept here, for an operator to look into. */
const DAMAGED = 'damaged';
/** With a number: the log as it was when a peer said that this member was removed. */
const REMOVED = 'removed-';

const lastAside = (names: readonly string[]): number =>
  Math.max(0, ...names.map((name) => (name.startsWith(REMOVED) && Number(name.slice(REMOVED.length))) || 0));

export interface Stored extends SegmentContents {
  readonly raftId: string;
  readonly snapshot: ReadSnapshot | undefined;
}

export interface Checkpoint extends SegmentContents {
  /** What the entries follow, unless they start at 1. */
  readonly snapshot?: SnapshotFile;
  readonly keepOldSnapshots?: number;
  /** Given to start afresh as this member. */
  readonly identity?: Pick<Manifest, 'raftId' | 'peers'>;
}

/** One manager's Raft files. Only `writeSnapshot` and `removeReplaced` may run beside another call. */
export class Storage {
  damage: string | undefined;
  #manifest: Manifest | undefined;
  #segment: Segment | undefined;
  #lastSerial = 0;
  /** Of a checkpoint that failed. The manifest on disk may name it already, so a retry must use it again. */
  #unfinishedSerial: number | undefined;

  /** Files that a checkpoint has replaced. Those that a crash leaves are swept at the next start. */
  readonly #replaced = new Set<string>();

  constructor(private readonly folder: Folder) {}

  get raftId(): string | undefined {
    return this.#manifest?.raftId;
  }

  get peers(): readonly KnownPeer[] {
    return this.#manifest?.peers ?? [];
  }

  get segmentBytes(): number {
    return this.#segment?.bytes ?? 0;
  }

  get snapshotBytes(): number {
    return this.#manifest?.snapshots[0]?.bytes ?? 0;
  }

  /** The oldest data key that a file needs. */
  get oldestKeyId(): number {
    const snapshots = this.#manifest?.snapshots ?? [];
    return Math.min(this.#segment?.keyId ?? Number.POSITIVE_INFINITY, ...snapshots.map(({ keyId }) => keyId));
  }

  /** Repairs what a crash left. If that sets `damage`, no file was changed, and the result is what could be read. */
  async load(): Promise<Stored | undefined> {
    const { disk, folder } = this.folder;
    await disk.makeFolder(folder);
    await this.#finishSettingAside();
    const names = await disk.list(folder);
    if (names.includes(ETCD_KEY_FILE)) throw new Error("this manager's cluster is in etcd: start it with --store etcd");
    this.#lastSerial = Math.max(0, ...names.map((name) => serialOf(name) ?? 0));
    try {
      this.#manifest = await readManifest(this.folder);
      if (this.#manifest) return await this.#loadFiles(this.#manifest);
      const blank = await disk.read(this.#pathOf(BLANK));
      if (blank ? blank.includes(AFTER_DAMAGE) : this.#lastSerial > 0) {
        throw new Damage(manifestPath(this.folder), 'the file is missing');
      }
    } catch (error) {
      if (!(error instanceof Damage)) throw error;
      this.damage = error.message;
    }
    return this.#lastSoundSnapshot();
  }

  append(contents: SegmentContents): Promise<void> {
    return (this.#segment as Segment).append(contents);
  }

  /** The file counts for nothing until it is passed to `checkpoint`. */
  writeSnapshot(image: SnapshotImage): Promise<SnapshotFile> {
    return writeSnapshot(this.folder, ++this.#lastSerial, image);
  }

  discardSnapshot({ serial }: SnapshotFile): Promise<void> {
    return this.folder.disk.remove(fileName(this.folder, 'snapshot', serial).path);
  }

  /** Replaces the whole log, in one step. After a failure it can be called again. */
  async checkpoint({ snapshot, keepOldSnapshots = 0, identity, ...contents }: Checkpoint): Promise<void> {
    const before = this.#manifest;
    this.#unfinishedSerial ??= ++this.#lastSerial;
    const serial = this.#unfinishedSerial;
    const segment = await Segment.create(this.folder, serial, contents);
    // An attempt that failed at its very end has listed the new snapshot already.
    const old = identity ? [] : (before?.snapshots ?? []).filter((file) => file.serial !== snapshot?.serial);
    const kept = old.filter(({ keyId }) => keyId === snapshot?.keyId).slice(0, keepOldSnapshots);
    const { raftId, peers } = identity ?? (before as Manifest);
    await this.#commit({ raftId, segment: serial, snapshots: snapshot ? [snapshot, ...kept] : [], peers });
    this.#unfinishedSerial = undefined;
    for (const file of old)
      if (!kept.includes(file)) this.#replaced.add(fileName(this.folder, 'snapshot', file.serial).path);
    if (before && !identity) this.#replaced.add(fileName(this.folder, 'log', before.segment).path);
    await this.#segment?.close();
    this.#segment = segment;
    const damaged = this.damage !== undefined;
    this.damage = undefined;
    if (damaged) await this.#setAsideUnlisted();
    // A snapshot that is being written now is not listed either, so only a fresh start may sweep the folder.
    if (identity) await this.#sweep();
  }

  get hasReplaced(): boolean {
    return this.#replaced.size > 0;
  }

  /** It is no part of `checkpoint`, since removing a large file is slow, and appends wait for a checkpoint. */
  async removeReplaced(): Promise<void> {
    const paths = [...this.#replaced];
    for (const path of paths) await this.folder.disk.remove(path);
    await this.folder.disk.syncFolder(this.folder.folder);
    for (const path of paths) this.#replaced.delete(path);
  }

  savePeers(peers: readonly KnownPeer[]): Promise<void> {
    return this.#commit({ ...(this.#manifest as Manifest), peers });
  }

  markDamaged(damage: string): Promise<void> {
    return this.#commit({ ...(this.#manifest as Manifest), damage });
  }

  /** What `markBlank` was given, if no log has been made since. */
  async unusedRaftId(): Promise<string | undefined> {
    const text = (await this.folder.disk.read(this.#pathOf(BLANK)))?.toString() ?? '';
    return /^raft-id (\d+)$/m.exec(text)?.[1];
  }

  /** Records that this node holds no place in the quorum under which it has voted or acknowledged anything. */
  markBlank(unusedRaftId?: string): Promise<void> {
    const lines = unusedRaftId === undefined ? [] : [`raft-id ${unusedRaftId}\n`];
    if (this.damage !== undefined) lines.push(`${AFTER_DAMAGE}\n`);
    return writeAtomically(this.folder.disk, this.#pathOf(BLANK), Buffer.from(lines.join('')));
  }

  /** Moves the log into a new folder, and gives its path. A crash leaves the rest of the move to `load`. */
  async setAside(): Promise<string> {
    const { disk, folder } = this.folder;
    await this.close();
    const aside = this.#pathOf(`${REMOVED}${lastAside(await disk.list(folder)) + 1}`);
    await disk.makeFolder(aside);
    await this.#moveLogTo(aside);
    return aside;
  }

  async close(): Promise<void> {
    await this.#segment?.close();
  }

  /** The manifest goes last, so a folder without one is a move that has not ended. */
  async #moveLogTo(aside: string): Promise<void> {
    const { disk, folder } = this.folder;
    const files = (await disk.list(folder)).filter((name) => serialOf(name) !== undefined);
    for (const names of [files, [MANIFEST]]) {
      for (const name of names) await disk.rename(this.#pathOf(name), join(aside, name));
      await disk.syncFolder(aside);
      await disk.syncFolder(folder);
    }
    this.#manifest = undefined;
  }

  async #finishSettingAside(): Promise<void> {
    const { disk, folder } = this.folder;
    const names = await disk.list(folder);
    if (lastAside(names) === 0 || !names.includes(MANIFEST)) return;
    const aside = this.#pathOf(`${REMOVED}${lastAside(names)}`);
    const moved = await disk.list(aside);
    // An empty one may be what an operator left, who has moved its files back.
    if (moved.length > 0 && !moved.includes(MANIFEST)) await this.#moveLogTo(aside);
  }

  async #loadFiles({ raftId, snapshots: [newest], segment: serial, damage }: Manifest): Promise<Stored> {
    const snapshot = newest && (await readSnapshot(this.folder, newest.serial));
    const read = await Segment.read(this.folder, serial, snapshot?.metadata.index ?? 0);
    this.damage = read.damage?.message ?? damage;
    if (this.damage === undefined) {
      this.#segment = read.segment;
      await read.segment.repair();
      // A process that was killed may have renamed the manifest into place without making that durable.
      await this.folder.disk.syncFolder(this.folder.folder);
      await this.#sweep();
    }
    return { raftId, snapshot, state: read.state, entries: read.entries };
  }

  async #lastSoundSnapshot(): Promise<Stored | undefined> {
    const { snapshots = [], raftId = '' } = this.#manifest ?? {};
    for (const { serial } of snapshots) {
      try {
        const snapshot = await readSnapshot(this.folder, serial);
        const { term, index } = snapshot.metadata;
        return { raftId, snapshot, state: { term, vote: raftId, commit: index }, entries: [] };
      } catch (error) {
        if (!(error instanceof Damage)) throw error;
      }
    }
    return undefined;
  }

  async #commit(manifest: Manifest): Promise<void> {
    await writeManifest(this.folder, manifest);
    this.#manifest = manifest;
  }

  async #unlisted(): Promise<string[]> {
    const { segment, snapshots } = this.#manifest as Manifest;
    const listed = [segment, ...snapshots.map(({ serial }) => serial)];
    const names = await this.folder.disk.list(this.folder.folder);
    return names.filter((name) => name === BLANK || !listed.includes(serialOf(name) ?? segment));
  }

  async #sweep(): Promise<void> {
    const names = await this.#unlisted();
    for (const name of names) await this.folder.disk.remove(this.#pathOf(name));
    if (names.length > 0) await this.folder.disk.syncFolder(this.folder.folder);
  }

  async #setAsideUnlisted(): Promise<void> {
    const { disk } = this.folder;
    await disk.remove(this.#pathOf(DAMAGED));
    await disk.makeFolder(this.#pathOf(DAMAGED));
    for (const name of await this.#unlisted()) {
      if (name !== BLANK) await disk.rename(this.#pathOf(name), this.#pathOf(join(DAMAGED, name)));
    }
  }

  #pathOf(name: string): string {
    return join(this.folder.folder, name);
  }
}
