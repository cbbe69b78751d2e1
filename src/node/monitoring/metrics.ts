// --listen-metrics: /metrics, /healthz and /readyz.
import { collectDefaultMetrics, Registry } from 'prom-client';
import { servePages } from '../../http/pages.js';
import type { Runtime } from '../../runtime/runtime.js';
import { childController } from '../../runtime/signals.js';
import type { LocalNode } from '../node.js';
import type { StateDirectory } from '../state-directory.js';
import { addActivityMetrics } from './activity-metrics.js';
import { readStateMetrics } from './state-metrics.js';

function whyNotReady(node: LocalNode): string | undefined {
  const { state, error, isManager } = node.state();
  const { manager, agent } = node.member ?? {};
  if (state !== 'active') return `this node is ${state}${error ? `: ${error}` : ''}`;
  if (isManager && !manager) return `the manager is not running${error ? `: ${error}` : ''}`;
  if (manager && !manager.replication.members().some(({ leader }) => leader)) return manager.replication.whyNoLeader();
  return agent?.session() ? undefined : `the agent has no session${error ? `: ${error}` : ''}`;
}

export async function serveMetrics(
  address: string,
  { clock }: Runtime,
  node: LocalNode,
  directory: StateDirectory,
): Promise<() => Promise<void>> {
  const life = childController();
  const activity = new Registry();
  collectDefaultMetrics({ register: activity, eventLoopMonitoringPrecision: 20 });
  addActivityMetrics(activity, node, life.signal);

  async function render(): Promise<string> {
    const state = await readStateMetrics(clock, node, await directory.disk.freeBytes(directory.path));
    return `${await state.metrics()}\n${await activity.metrics()}`;
  }
  // Scrapes that overlap share one pass over the store.
  let rendering: Promise<string> | undefined;

  const stop = await servePages(address, {
    async '/metrics'() {
      rendering ??= render().finally(() => {
        rendering = undefined;
      });
      return { type: activity.contentType, body: await rendering };
    },
    '/healthz': () => ({ body: 'ok\n' }),
    '/readyz'() {
      const reason = whyNotReady(node);
      return reason ? { status: 503, body: `${reason}\n` } : { body: 'ok\n' };
    },
  });
  return () => {
    life.abort();
    return stop();
  };
}
