import { type Entry, HardState } from '../../api/raftpb.js';
import { RaftLogRecord } from '../../api/starling.js';
import { BinaryWriter } from '../../api/wire.js';
import { type AppendFile, writeAtomically } from '../../runtime/disk.js';
import { forEachSliced } from '../../runtime/waiting.js';
import { totalSize } from '../core/messages.js';
import { Damage } from './damage.js';
import { type Folder, fileName, readSealed } from './folder.js';
import { HEADER_BYTES, Seal } from './sealed-file.js';

export interface SegmentContents {
  readonly state: HardState;
  readonly entries: Entry[];
}

export interface ReadSegment extends SegmentContents {
  readonly segment: Segment;
  /** If present, the contents are only what came before the damage. */
  readonly damage: Damage | undefined;
}

/** The log since the last snapshot. Each write is one record and one sync, so only the last record can be torn. */
export class Segment {
  #file: AppendFile | undefined;

  private constructor(
    private readonly folder: Folder,
    private readonly path: string,
    private readonly seal: Seal,
    /** Up to the end of the last good record. */
    public bytes: number,
  ) {}

  static async create(folder: Folder, serial: number, contents: SegmentContents): Promise<Segment> {
    const { random } = folder.runtime;
    const name = fileName(folder, 'log', serial);
    const seal = Seal.create(name, folder.keys.current(), random);
    const file = Buffer.concat([seal.header, seal.seal(encodeRecord(contents), HEADER_BYTES, random)]);
    await writeAtomically(folder.disk, name.path, file);
    return new Segment(folder, name.path, seal, file.length);
  }

  /** `baseIndex` is that of the snapshot that the segment follows. */
  static async read(folder: Folder, serial: number, baseIndex: number): Promise<ReadSegment> {
    const name = fileName(folder, 'log', serial);
    const { file, seal } = await readSealed(folder, name);
    const entries: Entry[] = [];
    let state = HardState.create();
    let end = HEADER_BYTES;
    await forEachSliced(folder.runtime.clock, seal.records(file), (sealed) => {
      const record = RaftLogRecord.decode(sealed.body);
      for (const entry of record.entries) {
        const position = entry.Index - baseIndex - 1;
        if (position < 0 || position > entries.length) {
          throw new Damage(name.path, `entry ${entry.Index} does not follow entry ${baseIndex + entries.length}`);
        }
        entries.length = position;
        entries.push(entry);
      }
      state = record.state ?? state;
      end = sealed.end;
    });
    // The first record was in place before the file was, so it cannot be torn.
    const corrupt = end === HEADER_BYTES || seal.hasRecordAfter(file, end);
    const problem = `the record at byte ${end}, after entry ${baseIndex + entries.length}, fails its checksum`;
    if (!corrupt && end < file.length) {
      folder.runtime.log.warn(
        { file: name.path, bytes: file.length - end },
        'dropped a torn write from the end of the log',
      );
    }
    const segment = new Segment(folder, name.path, seal, end);
    return { segment, state, entries, damage: corrupt ? new Damage(name.path, problem) : undefined };
  }

  get keyId(): number {
    return this.seal.keyId;
  }

  /** Cuts off a torn record, and syncs the rest: a process that was killed leaves records that only seem durable. */
  async repair(): Promise<AppendFile> {
    const file = await this.folder.disk.open(this.path);
    try {
      await file.truncate(this.bytes);
      await file.sync();
    } catch (error) {
      await file.close();
      throw error;
    }
    this.#file = file;
    return file;
  }

  /** After a failure it can be called again. */
  async append(contents: SegmentContents): Promise<void> {
    const record = this.seal.seal(encodeRecord(contents), this.bytes, this.folder.runtime.random);
    const file = this.#file ?? (await this.repair());
    try {
      await file.append(record);
      await file.sync();
    } catch (error) {
      await this.close().catch(() => {});
      throw error;
    }
    this.bytes += record.length;
  }

  async close(): Promise<void> {
    const file = this.#file;
    this.#file = undefined;
    await file?.close();
  }
}

function encodeRecord(contents: SegmentContents): Buffer {
  return RaftLogRecord.encode(contents, new BinaryWriter(totalSize(contents.entries) + 64)).finish();
}
