// Answers the nodes about the images that they may remove, and records the volume options that they could not apply.
import { type Binding, bind } from '../api/calls.js';
import { NodeDiskDefinition } from '../api/starling.js';
import { nodeIdOf } from '../controlapi/handlers.js';
import { IGNORED_OPTIONS, ignoredOptionsOf } from '../model/assess/ignored-options.js';
import { repositoryOf } from '../model/image-reference.js';
import { fallbackOf, rolloutOf } from '../model/rollout.js';
import { hasEnded } from '../model/tasks.js';
import type { View } from '../model/view.js';
import type { Term } from '../store/term.js';

const MAX_REPORTS = 20;
const clipped = (text: string): string => text.slice(0, 255);

function imagesNeededOn(view: View, nodeId: string): Set<string> {
  const revisions = view
    .all('service')
    .flatMap((service) => [
      service.spec,
      service.previousSpec,
      fallbackOf(view, service, rolloutOf(view, service))?.spec,
    ]);
  const tasks = view.find('task', 'node', nodeId).filter((task) => !hasEnded(task));
  const specs = [...revisions.map((spec) => spec?.task), ...tasks.map(({ spec }) => spec)];
  return new Set(specs.flatMap((spec) => spec?.container?.image ?? []));
}

export function startNodeDisk({ runtime, store, head }: Term): Binding[] {
  const service = bind(NodeDiskDefinition, {
    async listNeededImages({ repositories }, call) {
      await head.barrier();
      // An image that is named by its ID may be of any repository.
      const asked = new Set([...repositories, undefined]);
      return {
        images: [...imagesNeededOn(store.committed, nodeIdOf(call))].filter((image) => asked.has(repositoryOf(image))),
      };
    },

    async reportIgnoredOptions({ taskId, volume, names }, call) {
      const report = { taskId, volume: clipped(volume), names: names.slice(0, 10).map(clipped) };
      await head.transact((tx) => {
        const task = tx.get('task', taskId);
        if (task?.nodeId !== nodeIdOf(call) || !tx.get('service', task.serviceId)) return;
        const others = ignoredOptionsOf(tx, task.serviceId).filter(
          (each) => each.taskId !== taskId || each.volume !== report.volume,
        );
        IGNORED_OPTIONS.put(tx, runtime.random, task.serviceId, {
          format: 1,
          reports: [...others, report].slice(-MAX_REPORTS),
        });
      });
      return {};
    },
  });
  return [service];
}
