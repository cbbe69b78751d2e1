// Follows which of our sockets the Engine's running containers mount, so that those have keepers and no others do.
import { basename } from 'node:path';
import { messageOf } from '../api/errors.js';
import { type Engine, ignoreStatus, path } from '../engine/client.js';
import { EngineEvents } from '../engine/events.js';
import { Mutex } from '../runtime/mutex.js';
import type { Runtime } from '../runtime/runtime.js';
import { socketIdOf } from '../runtime/sockets/activation.js';
import type { LastingSockets } from '../runtime/sockets/lasting-sockets.js';

const TIMEOUT_MS = 60_000;

interface Container {
  readonly Id: string;
  readonly Mounts?: readonly { readonly Source?: string }[] | null;
}

export function keepMountedSockets(
  runtime: Runtime,
  engine: Engine,
  sockets: LastingSockets,
  signal: AbortSignal,
): void {
  const request = { signal, timeoutMs: TIMEOUT_MS };
  /** The IDs of the sockets that each container mounts, if it mounts any. */
  const users = new Map<string, string[]>();
  const turns = new Mutex();

  /** Only a source that is named like a socket is looked at, since another may be on a file server that hangs. */
  function note({ Id, Mounts }: Container): boolean {
    const { own } = sockets;
    const names = [...own.values()].map((each) => basename(each));
    const ids = (Mounts ?? [])
      .filter(({ Source = '' }) => Source.endsWith('.sock') || names.includes(basename(Source)))
      .flatMap(({ Source = '' }) => socketIdOf(Source) ?? [])
      .filter((id) => own.has(id));
    if (ids.length > 0) users.set(Id, ids);
    return ids.length > 0;
  }

  /** `look` says whether anything changed. */
  function update(look: () => Promise<boolean>): void {
    turns
      .run(async () => (await look()) && !signal.aborted && sockets.keepOnly(new Set([...users.values()].flat())))
      .catch((error: unknown) => {
        if (!signal.aborted) runtime.log.warn(`cannot tell which containers mount our sockets: ${messageOf(error)}`);
      });
  }

  async function lookAtAll(): Promise<boolean> {
    const running = await engine.json<Container[]>('GET', '/containers/json', request);
    users.clear();
    for (const container of running) note(container);
    return true;
  }

  async function lookAt(id: string): Promise<boolean> {
    const found = await engine.json<Container>('GET', path`/containers/${id}/json`, request).catch(ignoreStatus(404));
    return found ? note(found) : false;
  }

  // The agent has a stream of its own, and reports an Engine that is away.
  const log = runtime.log.child({});
  const quiet = { ...runtime, log: Object.assign(log, { info: log.debug, warn: log.debug }) };
  const { connected, events } = new EngineEvents(quiet, engine, signal);
  connected.add(() => update(lookAtAll), signal);
  events.add(({ Type, Action, Actor }) => {
    const id = Type === 'container' && Actor?.ID;
    if (id && Action === 'start') update(() => lookAt(id));
    if (id && Action === 'die') update(async () => users.delete(id));
  }, signal);
}
