import { type Binding, bind } from '../../api/calls.js';
import { SchedulingDefinition } from '../../api/starling.js';
import type { Term } from '../../store/term.js';
import { byIdOrName } from '../orchestrator/lookup.js';
import { explainService } from './explain.js';
import { moveNetwork } from './move-network.js';
import { Rebalancer } from './rebalance.js';
import { Runner } from './runner.js';

/** Gives tasks their nodes, until the term ends. Start it after the orchestrator and the allocator. */
export function startScheduler(term: Term): Binding[] {
  const { head, runtime } = term;
  const runner = new Runner(runtime, term);
  const rebalancer = new Rebalancer(term, runner);
  head.addStage(runner);
  head.addStage(rebalancer);
  return [
    bind(SchedulingDefinition, {
      async rebalanceService({ serviceId, dryRun }) {
        const service = await head.transact((tx) => byIdOrName(tx, 'service', serviceId));
        const moving = await rebalancer.rebalance(head.get('service', service.id) ?? service, dryRun);
        return { taskIds: moving.map(({ id }) => id) };
      },
      explainService: ({ serviceId }) =>
        head.transact((tx) => explainService(runner, byIdOrName(tx, 'service', serviceId), runtime.clock.now())),
      moveNetwork: (request) => head.transact((tx) => moveNetwork(tx, runner, request)),
    }),
  ];
}
