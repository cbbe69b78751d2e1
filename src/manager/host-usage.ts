// Collects how busy each host is, for as long as someone watches.

import { type Binding, bind } from '../api/calls.js';
import { HostMetersDefinition, HostsDefinition, type HostUsage } from '../api/starling.js';
import { childController, onAbort } from '../runtime/signals.js';
import { supervise } from '../runtime/supervise.js';
import { sleep, Wakeup } from '../runtime/waiting.js';
import type { Term } from '../store/term.js';

const SHORTEST_ROUND_MS = 3000;
/** Hosts are asked in small groups, so that thousands of them cost the leader 200 calls a second at most. */
const GROUP = 20;
const GROUP_GAP_MS = 100;
/** Long enough for a host that was just asked to answer. */
const ANSWER_MS = 500;

const fraction = (value: number): number => (value > 0 ? Math.min(value, 1) : 0);

export function startHostUsage({ runtime, head, membership }: Term): Binding[] {
  const { clock } = runtime;
  const meters = new Map<string, Wakeup>();
  const readings = new Map<string, HostUsage>();
  const watchers = new Set<Wakeup>();
  let measuring = false;
  const tellWatchers = (): void => {
    for (const watcher of watchers) watcher.wake();
  };
  membership.onChange(tellWatchers, head.signal);

  async function measure(): Promise<void> {
    measuring = true;
    while (watchers.size > 0 && !head.signal.aborted) {
      const started = clock.monotonic();
      for (const [index, meter] of [...meters.values()].entries()) {
        if (index > 0 && index % GROUP === 0) await sleep(clock, GROUP_GAP_MS, head.signal);
        meter.wake();
      }
      await sleep(clock, ANSWER_MS, head.signal);
      tellWatchers();
      await sleep(clock, started + SHORTEST_ROUND_MS - clock.monotonic(), head.signal);
    }
    readings.clear();
    measuring = false;
  }

  /** Yields at each wake-up. The end of the term is an error, so that the caller comes back to the next leader. */
  async function* each<T>(wakeup: Wakeup, signal: AbortSignal, leave: () => void, message: () => T): AsyncGenerator<T> {
    const life = childController(signal, head.signal);
    onAbort(life.signal, leave);
    try {
      for (await wakeup.wait(life.signal); !life.signal.aborted; await wakeup.wait(life.signal)) yield message();
      head.signal.throwIfAborted();
    } finally {
      life.abort();
    }
  }

  return [
    bind(HostMetersDefinition, {
      async *listenMeterRequests(_request, { caller, signal }) {
        const [nodeId, wakeup] = [caller.identity?.nodeId ?? '', new Wakeup()];
        meters.set(nodeId, wakeup);
        const leave = (): void => {
          if (meters.get(nodeId) !== wakeup) return;
          meters.delete(nodeId);
          readings.delete(nodeId);
        };
        yield* each(wakeup, signal, leave, () => ({}));
      },
      async reportHostUsage({ cpu, memory }, { caller }) {
        const nodeId = caller.identity?.nodeId ?? '';
        if (measuring && meters.has(nodeId))
          readings.set(nodeId, { nodeId, cpu: fraction(cpu), memory: fraction(memory) });
        return {};
      },
    }),
    bind(HostsDefinition, {
      async *watchHostUsage(_request, { signal }) {
        const wakeup = new Wakeup();
        watchers.add(wakeup);
        wakeup.wake();
        if (!measuring) void supervise(runtime, 'host usage', head.signal, measure);
        yield* each(
          wakeup,
          signal,
          () => watchers.delete(wakeup),
          () => ({ hosts: [...readings.values()] }),
        );
      },
    }),
  ];
}
