// Only the volumes of an Engine, in a real folder, for tests that run without root.
import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { EngineError } from '../../src/engine/client.js';

export function volumeEngine(root) {
  const volumes = new Map();
  return {
    volumes,
    /** What the next lists of containers answer, in turn. */
    holders: [],
    async json(method, route, { body } = {}) {
      if (route === '/containers/json') return this.holders.shift() ?? [];
      const Name = body?.Name ?? decodeURIComponent(route.slice('/volumes/'.length));
      const Mountpoint = join(root, Name, '_data');
      if (method === 'POST' && !existsSync(Mountpoint)) {
        mkdirSync(Mountpoint, { recursive: true });
        volumes.set(Name, { Name, Driver: 'local', Mountpoint });
      }
      if (!volumes.has(Name)) throw new EngineError(404, 'no such volume');
      if (method !== 'DELETE') return volumes.get(Name);
      volumes.delete(Name);
      rmSync(join(root, Name), { recursive: true });
    },
  };
}
