// Remembers which images this node pulled for tasks, since those alone may be removed to make room.
import { join } from 'node:path';
import { messageOf } from '../../api/errors.js';
import { type Engine, ignoreStatus, path } from '../../engine/client.js';
import { repositoryOf } from '../../model/image-reference.js';
import { type Disk, writeAtomically } from '../../runtime/disk.js';
import type { Logger } from '../../runtime/logger.js';
import { Mutex } from '../../runtime/mutex.js';

const FORMAT = 1;
const MAX_IMAGES = 2000;
const TIMEOUT_MS = 60_000;

export interface Pulled {
  readonly id: string;
  readonly repository: string;
}

export class PulledImages {
  readonly #file: string;
  readonly #writes = new Mutex();
  #images: Promise<Pulled[]> | undefined;

  constructor(
    private readonly engine: Engine,
    private readonly disk: Disk,
    folder: string,
    private readonly log: Logger,
  ) {
    this.#file = join(folder, 'pulled-images.json');
  }

  /** The one that was pulled longest ago comes first. */
  async all(): Promise<readonly Pulled[]> {
    return [...(await this.#load())];
  }

  async idOf(image: string, signal: AbortSignal): Promise<string | undefined> {
    const request = { signal, timeoutMs: TIMEOUT_MS };
    return (
      await this.engine.json<{ Id?: string }>('GET', path`/images/${image}/json`, request).catch(ignoreStatus(404))
    )?.Id;
  }

  /** Runs the pull. An image that was here before it, under any name, stays its owner's. */
  async noting(image: string, signal: AbortSignal, pull: () => Promise<void>): Promise<void> {
    const before = await this.engine
      .json<{ Id: string }[]>('GET', '/images/json', { signal, timeoutMs: TIMEOUT_MS })
      .then((images) => new Set(images.map(({ Id }) => Id)))
      .catch(() => undefined);
    await pull();
    const id = await this.idOf(image, signal).catch(() => undefined);
    const repository = repositoryOf(image);
    if (!id || !repository || !before || before.has(id)) return;
    await this.#change((images) => [...images.filter((each) => each.id !== id), { id, repository }].slice(-MAX_IMAGES));
  }

  /** The Engine refuses if a container uses the image, or if someone has given it another repository's name. */
  async remove({ id, repository }: Pulled, signal: AbortSignal): Promise<void> {
    const removed = await this.engine
      .json('DELETE', path`/images/${id}`, { signal })
      .then(() => true, ignoreStatus(404, 409));
    if (removed) this.log.info({ image: repository, id }, 'removed an image to make room');
    if (removed || !(await this.idOf(id, signal)))
      await this.#change((images) => images.filter((each) => each.id !== id));
  }

  #load(): Promise<Pulled[]> {
    this.#images ??= this.disk
      .read(this.#file)
      .then((bytes) => {
        const stored = bytes && JSON.parse(String(bytes));
        return stored?.format === FORMAT
          ? (stored.images as Pulled[]).filter(({ id, repository }) => id && repository)
          : [];
      })
      .catch(() => []);
    return this.#images;
  }

  /** The disk may be full. The list is then kept in memory, and saved with the next change. */
  #change(edit: (images: Pulled[]) => Pulled[]): Promise<void> {
    return this.#writes.run(async () => {
      const images = edit(await this.#load());
      this.#images = Promise.resolve(images);
      await writeAtomically(this.disk, this.#file, Buffer.from(JSON.stringify({ format: FORMAT, images }))).catch(
        (error) => this.log.warn({ cause: messageOf(error) }, 'cannot save the list of pulled images'),
      );
    });
  }
}
