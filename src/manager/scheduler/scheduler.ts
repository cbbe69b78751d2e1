import { type Binding, bind } from '../../api/calls.js';
import { SchedulingDefinition } from '../../api/starling.js';
import { byIdOrName } from '../../controlapi/lookup.js';
import type { Term } from '../../store/term.js';
import type { Transaction } from '../../store/view.js';
import { explainService } from './explain.js';
import { moveNetwork } from './move-network.js';
import { Rebalancer } from './rebalance.js';
import { Runner } from './runner.js';

/** Gives tasks their nodes, until the term ends. Start it after the orchestrator and the allocator. */
export function startScheduler(term: Term): Binding[] {
  const { head, runtime } = term;
  const runner = new Runner(runtime, term);
  head.addStage(runner);
  const rebalancer = runner.loaded.promise.then(() => {
    const stage = new Rebalancer(term, runner);
    head.addStage(stage);
    return stage;
  });
  async function transact<T>(run: (tx: Transaction) => T): Promise<T> {
    await runner.loaded.promise;
    return head.transact(run);
  }
  return [
    bind(SchedulingDefinition, {
      async rebalanceService({ serviceId, dryRun }) {
        const service = await transact((tx) => byIdOrName(tx, 'service', serviceId));
        const moving = await (await rebalancer).rebalance(head.get('service', service.id) ?? service, dryRun);
        return { taskIds: moving.map(({ id }) => id) };
      },
      explainService: ({ serviceId }) =>
        transact((tx) => explainService(runner, byIdOrName(tx, 'service', serviceId), runtime.clock.now())),
      moveNetwork: (request) => transact((tx) => moveNetwork(tx, runner, request)),
    }),
  ];
}
