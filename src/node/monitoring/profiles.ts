// --listen-debug: profiles that Chrome's developer tools open. They hold function names and never values, so unlike
// a heap snapshot they cannot leak a secret.
import { Session } from 'node:inspector/promises';
import { failedPrecondition, invalidArgument } from '../../api/errors.js';
import { type Page, servePages } from '../../http/pages.js';
import type { Runtime } from '../../runtime/runtime.js';
import { childController } from '../../runtime/signals.js';
import { sleep } from '../../runtime/waiting.js';

const DEFAULT_SECONDS = 30;
const MAX_SECONDS = 300;

export async function serveProfiles(address: string, { clock }: Runtime): Promise<() => Promise<void>> {
  const life = childController();
  let busy = false;

  async function record(
    query: URLSearchParams,
    [enable, start, stop]: readonly [string, string, string],
  ): Promise<Page> {
    const seconds = Number(query.get('seconds') ?? DEFAULT_SECONDS);
    if (!(seconds > 0 && seconds <= MAX_SECONDS))
      throw invalidArgument(`seconds: expected a number above 0, up to ${MAX_SECONDS}`);
    if (busy) throw failedPrecondition('another profile is being taken');
    busy = true;
    const session = new Session();
    session.connect();
    try {
      await session.post(enable);
      await session.post(start);
      await sleep(clock, seconds * 1000, life.signal);
      const { profile } = (await session.post(stop)) as unknown as { profile: object };
      return { type: 'application/json', body: JSON.stringify(profile) };
    } finally {
      session.disconnect();
      busy = false;
    }
  }

  const stop = await servePages(address, {
    '/debug/cpu': (query) => record(query, ['Profiler.enable', 'Profiler.start', 'Profiler.stop']),
    '/debug/heap': (query) =>
      record(query, ['HeapProfiler.enable', 'HeapProfiler.startSampling', 'HeapProfiler.stopSampling']),
  });
  return () => {
    life.abort();
    return stop();
  };
}
