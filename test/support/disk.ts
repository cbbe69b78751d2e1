// A Disk in memory that keeps only the promises of a real one: what was not synced may be lost or torn.
import { basename, dirname } from 'node:path';

const errno = (code, path) => Object.assign(new Error(`${code}: ${path}`), { code });
const never = () => new Promise(() => {});

/** `data` is what reads see. `synced` is what a power cut is sure to leave. */
class File {
  data = Buffer.alloc(0);
  synced = this.data;
}

export class SimulatedDisk {
  /** Appends past this many bytes in all fail with ENOSPC, after writing what fits. */
  capacity = Number.POSITIVE_INFINITY;
  /** How long each sync takes. A function may vary it. */
  syncMs = () => 0;
  /** Every operation that changes the disk counts as a write. */
  writes = 0;
  syncs = 0;
  /** Set to a code such as EIO to fail every write with it. */
  failWith = undefined;
  #names = new Map();
  #durableNames = new Map();
  /** Changes of names that no `syncFolder` has made durable, each a list of [path, file or undefined]. */
  #pendingNames = [];
  #folders = new Set();
  #boot = 0;
  #trap;

  constructor({ clock, random }) {
    this.clock = clock;
    this.random = random;
  }

  /** The Disk of one run of a process. After `kill` or `crash`, its calls do nothing and never return. */
  mount() {
    const boot = this.#boot;
    const operation =
      (kind, run) =>
      async (...args) => {
        if (kind === 'sync') await new Promise((resolve) => this.clock.after(this.syncMs(), resolve));
        if (kind !== 'read' && boot === this.#boot) this.#countWrite(kind);
        if (boot !== this.#boot) return never();
        if (kind !== 'read' && this.failWith) throw errno(this.failWith, 'simulated');
        return run(...args);
      };
    const open = (path) => {
      if (!this.#folders.has(dirname(path))) throw errno('ENOENT', path);
      if (!this.#names.has(path)) this.#name([[path, new File()]]);
      const file = this.#names.get(path);
      return {
        append: operation('write', (data) => this.#append(path, file, data)),
        truncate: operation('write', (length) => {
          file.data = Buffer.concat([file.data], length);
        }),
        sync: operation('sync', () => {
          file.synced = file.data;
        }),
        close: operation('read', () => {}),
      };
    };
    return {
      read: operation('read', (path) => this.contents(path)),
      list: operation('read', (folder) => this.list(folder)),
      freeBytes: operation('read', () => Math.min(this.capacity - this.usedBytes, Number.MAX_SAFE_INTEGER)),
      makeFolder: operation('write', (path) => {
        for (let folder = path; !this.#folders.has(folder); folder = dirname(folder)) this.#folders.add(folder);
      }),
      open: operation('write', open),
      rename: operation('write', (from, to) => {
        if (this.#folders.has(from)) return this.#renameFolder(from, to);
        if (!this.#names.has(from) || !this.#folders.has(dirname(to))) throw errno('ENOENT', from);
        this.#name([
          [to, this.#names.get(from)],
          [from, undefined],
        ]);
      }),
      remove: operation('write', (path) => this.#remove(path)),
      syncFolder: operation('sync', (folder) => {
        const inFolder = (change) => change.some(([path]) => dirname(path) === folder);
        for (const change of this.#pendingNames.filter(inFolder)) applyNames(this.#durableNames, change);
        this.#pendingNames = this.#pendingNames.filter((change) => !inFolder(change));
      }),
    };
  }

  /** The process dies, and the system keeps all that it wrote. */
  kill() {
    this.#boot++;
    this.#trap = undefined;
  }

  /** The power goes. Each change of a name that was not synced may or may not survive, and so may unsynced bytes. */
  crash() {
    this.kill();
    for (const change of this.#pendingNames.splice(0)) {
      if (this.random.fraction() < 0.5) applyNames(this.#durableNames, change);
    }
    this.#names = new Map(this.#durableNames);
    for (const file of new Set(this.#names.values())) {
      file.data = this.#tear(file);
      file.synced = file.data;
    }
  }

  /** Crashes in place of the nth write from now, where 1 is the next, and then calls back. */
  crashAtWrite(n, onCrash = () => {}) {
    this.#trap = { at: this.writes + n, onCrash };
  }

  get usedBytes() {
    return [...this.#names.values()].reduce((sum, file) => sum + file.data.length, 0);
  }

  paths() {
    return [...this.#names.keys()].sort();
  }

  list(folder) {
    const inside = [...this.#names.keys(), ...this.#folders].filter(
      (path) => path !== folder && dirname(path) === folder,
    );
    return inside.map((path) => basename(path)).sort();
  }

  contents(path) {
    const file = this.#names.get(path);
    return file && Buffer.from(file.data);
  }

  /** Replaces a file behind the process's back, or deletes it if `data` is undefined. */
  tamper(path, data) {
    const file = data && Object.assign(this.#names.get(path) ?? new File(), { data, synced: data });
    for (const names of [this.#names, this.#durableNames]) applyNames(names, [[path, file]]);
    this.#pendingNames = this.#pendingNames.filter((change) => change.every(([changed]) => changed !== path));
  }

  #countWrite(kind) {
    this.writes++;
    if (kind === 'sync') this.syncs++;
    const trap = this.#trap;
    if (trap?.at !== this.writes) return;
    this.crash();
    trap.onCrash();
  }

  #append(path, file, data) {
    const room = this.capacity === Number.POSITIVE_INFINITY ? data.length : Math.max(0, this.capacity - this.usedBytes);
    file.data = Buffer.concat([file.data, data.subarray(0, room)]);
    if (room < data.length) throw errno('ENOSPC', path);
  }

  #name(change) {
    applyNames(this.#names, change);
    this.#pendingNames.push(change);
  }

  /** As with every change of a folder, it is durable at once. */
  #renameFolder(from, to) {
    const moved = (path) => (path === from || path.startsWith(`${from}/`) ? to + path.slice(from.length) : path);
    const allMoved = (names) => [...names].map(([path, file]) => [moved(path), file]);
    this.#folders = new Set([...this.#folders].map(moved));
    this.#names = new Map(allMoved(this.#names));
    this.#durableNames = new Map(allMoved(this.#durableNames));
    this.#pendingNames = this.#pendingNames.map(allMoved);
  }

  #remove(path) {
    const within = (name) => name === path || name.startsWith(`${path}/`);
    for (const name of [...this.#names.keys()].filter(within)) this.#name([[name, undefined]]);
    for (const folder of [...this.#folders].filter(within)) this.#folders.delete(folder);
  }

  #tear({ data, synced }) {
    if (data === synced) return data;
    const below = (limit) => Math.floor(this.random.fraction() * limit);
    let shared = 0;
    while (shared < synced.length && data[shared] === synced[shared]) shared++;
    const fate = below(5);
    if (fate === 0) return synced;
    if (fate === 1) return data;
    if (fate === 2) return data.subarray(0, shared + below(data.length - shared + 1));
    // The length reached the disk, but a stretch of the bytes did not.
    const torn = Buffer.from(data);
    const start = shared + below(data.length - shared);
    const end = start + below(data.length - start + 1);
    return torn.fill(fate === 3 ? 0 : this.random.bytes(16), start, end);
  }
}

function applyNames(names, change) {
  for (const [path, file] of change) {
    if (file) names.set(path, file);
    else names.delete(path);
  }
}
