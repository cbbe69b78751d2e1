// A process's logs. It writes straight to files, so that it needs no swarmd, and we note when each has grown.
import { createReadStream, type FSWatcher, statSync, watch } from 'node:fs';
import { join } from 'node:path';
import { LogStream, type LogSubscriptionOptions } from '../../../api/swarmkit.js';
import { toMillis, toTimestamp } from '../../../api/time.js';
import { LineSplitter } from '../../../engine/framing.js';
import { childController, Listeners } from '../../../runtime/signals.js';
import { Wakeup } from '../../../runtime/waiting.js';
import type { LogLine } from '../../executor.js';

const MAX_LINE_BYTES = 16 * 1024;
/** Beyond this many marks, lines share the time of the last mark of their stream. */
const MAX_MARKS = 50_000;
const FILES = new Map([
  [LogStream.LOG_STREAM_STDOUT, 'stdout'],
  [LogStream.LOG_STREAM_STDERR, 'stderr'],
]);

/** At `time`, the stream's file had `size` bytes. */
interface Mark {
  readonly stream: LogStream;
  readonly size: number;
  readonly time: number;
}

export class Output {
  readonly #marks: Mark[] = [];
  readonly #latest = new Map<LogStream, Mark>();
  readonly #grown = new Listeners();
  #watcher: FSWatcher | undefined;
  #ended = false;

  constructor(private readonly folder: string) {}

  watch(): void {
    if (this.#ended) return;
    try {
      this.#watcher ??= watch(this.folder, { persistent: false }, () => this.#look()).on('error', () => {});
    } catch {
      // With no watches left, followers get the rest when the task ends.
    }
  }

  end(): void {
    this.#watcher?.close();
    this.#ended = true;
    this.#grown.emit();
  }

  async *read(options: LogSubscriptionOptions, signal: AbortSignal): AsyncGenerator<LogLine> {
    const reading = childController(signal);
    const wakeup = new Wakeup();
    this.#grown.add(() => wakeup.wake(), reading.signal);
    const cursor = new Cursor(this.folder, options);
    try {
      for (let next = 0, keep = -options.tail - 1; !signal.aborted; keep = -1) {
        const last = this.#ended || !options.follow;
        this.#look();
        const lines = cursor.advance([...this.#marks.slice(next), ...this.#latest.values()], last);
        next = this.#marks.length;
        yield* keep < 0 ? lines : await lastOf(lines, keep);
        if (last) return;
        await wakeup.wait(signal);
      }
    } finally {
      reading.abort();
    }
  }

  #look(): void {
    for (const [stream, name] of FILES) {
      const stats = statSync(join(this.folder, name), { throwIfNoEntry: false });
      if (!stats || stats.size <= (this.#latest.get(stream)?.size ?? 0)) continue;
      const mark = { stream, size: stats.size, time: stats.mtimeMs };
      this.#latest.set(stream, mark);
      if (this.#marks.length < MAX_MARKS) this.#marks.push(mark);
      this.#grown.emit();
    }
  }
}

/** One reader's place in both files. */
class Cursor {
  readonly #places = new Map<LogStream, { offset: number; time: number; readonly splitter: LineSplitter }>();

  constructor(
    private readonly folder: string,
    private readonly options: LogSubscriptionOptions,
  ) {
    for (const stream of FILES.keys()) {
      if (options.streams.length > 0 && !options.streams.includes(stream)) continue;
      this.#places.set(stream, { offset: 0, time: 0, splitter: new LineSplitter(MAX_LINE_BYTES) });
    }
  }

  async *advance(marks: readonly Mark[], last: boolean): AsyncGenerator<LogLine> {
    for (const { stream, size, time } of marks) {
      const place = this.#places.get(stream);
      if (!place || size <= place.offset) continue;
      const range = { start: place.offset, end: size - 1 };
      Object.assign(place, { offset: size, time });
      for await (const chunk of createReadStream(join(this.folder, FILES.get(stream) as string), range)) {
        yield* this.#lines(stream, time, place.splitter.push(chunk as Buffer));
      }
    }
    if (last)
      for (const [stream, { time, splitter }] of this.#places) yield* this.#lines(stream, time, splitter.flush());
  }

  #lines(stream: LogStream, time: number, lines: readonly Buffer[]): LogLine[] {
    if (time < toMillis(this.options.since)) return [];
    return lines.map((data) => ({ stream, data, timestamp: toTimestamp(time), attrs: [] }));
  }
}

async function lastOf<T>(items: AsyncIterable<T>, count: number): Promise<T[]> {
  const kept: T[] = [];
  for await (const item of items) if (kept.push(item) > 2 * count) kept.splice(0, kept.length - count);
  return kept.slice(Math.max(0, kept.length - count));
}
