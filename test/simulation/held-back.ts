// No task starts on a version that is held back or was rolled back. It goes by images and by Swarm's update status,
// and so owes nothing to the records by which the leader keeps this rule.
import { equal } from '../../src/api/equal.js';
import { nameOf } from '../../src/api/objects.js';
import { TaskState, UpdateStatus_UpdateState as Update } from '../../src/api/swarmkit.js';

const imageOf = (spec) => spec.container.image;
const mayStart = (task) => task?.status.state >= TaskState.ASSIGNED && task.desiredState === TaskState.RUNNING;
const ROLLING_BACK = [Update.ROLLBACK_STARTED, Update.ROLLBACK_PAUSED];

export class HeldBack {
  /** By service ID: the images that each slot has had, and those that the service has had outside an update. */
  #services = new Map();

  check(view, changes) {
    let problem;
    for (const { kind, id, before, after } of changes) {
      if (kind === 'service' && view.get(kind, id)) this.#follow(id, before, view.get(kind, id));
      const service = kind === 'task' && after && view.get('service', after.serviceId);
      if (!service || service.jobStatus) continue;
      // Within an entry that changes the rollout, a task may have been made on either side of the change.
      const steady = changes.every(
        (change) =>
          change.id !== service.id ||
          (equal(change.before?.updateStatus?.startedAt, service.updateStatus?.startedAt) &&
            change.before?.updateStatus?.state === service.updateStatus?.state),
      );
      const gained = this.#gains(service, after);
      if (steady) problem ??= this.#judge(service, before, after, gained);
    }
    return problem;
  }

  #follow(id, before, after) {
    const known = this.#services.get(id) ?? { slots: new Map(), proven: new Set() };
    this.#services.set(id, known);
    const atRest = [undefined, Update.COMPLETED, ...ROLLING_BACK, Update.ROLLBACK_COMPLETED];
    if (!before || atRest.includes(after.updateStatus?.state)) known.proven.add(imageOf(after.spec.task));
  }

  #gains({ id }, { slot, nodeId, spec }) {
    const { slots } = this.#services.get(id);
    const images = slots.get(slot || nodeId) ?? new Set();
    slots.set(slot || nodeId, images);
    return !images.has(imageOf(spec)) && images.add(imageOf(spec));
  }

  #judge(service, before, task, gained) {
    const state = service.updateStatus?.state;
    const [image, wanted] = [imageOf(task.spec), imageOf(service.spec.task)];
    const name = `${nameOf(service)}.${task.slot || task.nodeId}`;
    if (state === Update.PAUSED && gained && image === wanted && !this.#services.get(service.id).proven.has(image)) {
      return `${name} was given ${image}, which is held back`;
    }
    if (ROLLING_BACK.includes(state) && mayStart(task) && !mayStart(before) && image !== wanted) {
      return `${name} starts on ${image}, which was rolled back`;
    }
    return undefined;
  }
}
