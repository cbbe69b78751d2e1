import { type Binding, bind } from '../../api/calls.js';
import { SchedulingDefinition } from '../../api/starling.js';
import { assessServices } from '../../controlapi/assessments.js';
import { byIdOrName } from '../../controlapi/lookup.js';
import { explain } from '../../model/assess/explain.js';
import type { Term } from '../../store/term.js';
import type { Transaction } from '../../store/view.js';
import { startLocalVolumes } from '../local-volumes/service.js';
import { exclusionsOf } from './exclusions.js';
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
  rebalancer.catch((err: unknown) => {
    runtime.log.error({ err }, 'the rebalancer could not start, so this term ends');
    head.resign();
  });
  async function transact<T>(run: (tx: Transaction) => T): Promise<T> {
    await runner.loaded.promise;
    return head.transact(run);
  }
  return [
    ...startLocalVolumes(term, runner, runner.loaded.promise),
    bind(SchedulingDefinition, {
      async rebalanceService({ serviceId, dryRun }) {
        const service = await transact((tx) => byIdOrName(tx, 'service', serviceId));
        const moving = await (await rebalancer).rebalance(head.get('service', service.id) ?? service, dryRun);
        return { taskIds: moving.map(({ id }) => id) };
      },
      assessServices: (request) => assessServices(term, request),
      explainService: ({ serviceId }) =>
        transact((tx) =>
          explain(tx, byIdOrName(tx, 'service', serviceId), tx.now, (task) => exclusionsOf(runner, task)),
        ),
      moveNetwork: (request) => transact((tx) => moveNetwork(tx, runner, request)),
    }),
  ];
}
