// The Unix sockets that one swarmd serves. A container that mounts one pins its inode, and no new socket can be bound
// to that. So the socket itself must outlive swarmd: in systemd if it came from there, and otherwise in a keeper.
import { once } from 'node:events';
import { linkSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import type { Server } from 'node:net';
import { join } from 'node:path';
import { messageOf } from '../../api/errors.js';
import { Mutex } from '../mutex.js';
import type { Runtime } from '../runtime.js';
import { type ActivatedSocket, socketIdOf } from './activation.js';
import { endKeeper, hasKeeper, startKeeper, takeFromKeeper } from './keeper.js';

const PIPE_SUFFIX = '.keeper';

/** Where a listening socket came from. One from systemd has the owner and the mode that its unit gives. */
export type Origin = 'systemd' | 'keeper' | 'new';

export class LastingSockets {
  /** The paths of the sockets that would end with this process, and their servers, by `socketIdOf`. */
  readonly #own = new Map<string, { readonly path: string; readonly server: Server }>();
  readonly #activated: Set<ActivatedSocket>;
  readonly #turns = new Mutex();

  constructor(
    private readonly runtime: Runtime,
    /** For the keepers' pipes. */
    readonly folder: string,
    activated: readonly ActivatedSocket[] = [],
  ) {
    this.#activated = new Set(activated);
  }

  /** Those from systemd that no server has taken. */
  get unclaimed(): ActivatedSocket[] {
    return [...this.#activated];
  }

  /** The sockets that need a keeper once a container mounts them: their paths, by ID. */
  get own(): Map<string, string> {
    return new Map([...this.#own].map(([id, { path }]) => [id, path]));
  }

  isKept(path: string): boolean {
    const id = socketIdOf(path);
    return id !== undefined && hasKeeper(this.#pipeOf(id));
  }

  /** Serves the socket that is alive at `path`, if it is ours. Otherwise `bind` makes one. */
  listen(server: Server, path: string, bind: () => Promise<void>): Promise<Origin> {
    return this.#turns.run(async () => {
      const before = socketIdOf(path);
      const activated = before && this.unclaimed.find((each) => each.path && socketIdOf(each.path) === before);
      if (activated) {
        this.#activated.delete(activated);
        await once(server.listen({ fd: activated.fd }), 'listening');
        return 'systemd';
      }
      const kept = before && (await this.#takeBack(before, path));
      await (kept ? once(server.listen(kept), 'listening') : bind());
      const id = socketIdOf(path);
      if (id) this.#track(id, path, server);
      return kept ? 'keeper' : 'new';
    });
  }

  /** Gives the socket a keeper, unless it has one or needs none. */
  keep(id: string): Promise<void> {
    return this.#turns.run(async () => {
      const own = this.#own.get(id);
      if (!own || hasKeeper(this.#pipeOf(id))) return;
      try {
        mkdirSync(this.folder, { recursive: true, mode: 0o700 });
        await startKeeper(this.#pipeOf(id), own.server, own.path);
      } catch (error) {
        this.runtime.log.warn(`containers will lose ${own.path} when swarmd restarts: ${messageOf(error)}`);
      }
    });
  }

  /** Ends every other keeper, also those of sockets that only an earlier swarmd served. */
  async keepOnly(ids: ReadonlySet<string>): Promise<void> {
    for (const id of ids) await this.keep(id);
    await this.#turns.run(async () => {
      mkdirSync(this.folder, { recursive: true, mode: 0o700 });
      for (const name of readdirSync(this.folder).filter((each) => each.endsWith(PIPE_SUFFIX)))
        if (!ids.has(name.slice(0, -PIPE_SUFFIX.length))) endKeeper(join(this.folder, name));
    });
  }

  #pipeOf(id: string): string {
    return join(this.folder, id + PIPE_SUFFIX);
  }

  async #takeBack(id: string, path: string): Promise<object | undefined> {
    const pipe = this.#pipeOf(id);
    if (!hasKeeper(pipe)) return undefined;
    try {
      return await takeFromKeeper(this.runtime.clock, pipe, join(this.folder, 'back'));
    } catch (error) {
      this.runtime.log.warn(`cannot take ${path} back, so restart the containers that mount it: ${messageOf(error)}`);
      endKeeper(pipe);
      rmSync(path, { force: true });
      return undefined;
    }
  }

  /** Node removes the file of a socket that it bound, and leaves any other. Here it stays if the socket is kept. */
  #track(id: string, path: string, server: Server): void {
    this.#own.set(id, { path, server });
    const close = server.close.bind(server);
    server.close = (done) => {
      if (!this.#own.delete(id) || socketIdOf(path) !== id) return close(done);
      const spare = hasKeeper(this.#pipeOf(id)) && `${path}.kept`;
      if (spare) {
        rmSync(spare, { force: true });
        linkSync(path, spare);
      }
      close(done);
      rmSync(path, { force: true });
      if (spare) renameSync(spare, path);
      return server;
    };
  }
}
