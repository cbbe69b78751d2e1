// What must hold at every moment. The first manager to apply an entry also hands it to a reference store.
import { createHash } from 'node:crypto';
import { AssignmentChange_AssignmentAction, TaskState } from '../../src/api/swarmkit.js';
import { childController } from '../../src/runtime/signals.js';
import { Store } from '../../src/store/store.js';
import { HeldBack } from './held-back.js';
import { checkPolicies } from './policies.js';
import { checkAllocations, checkTaskChange, checkUnattended, UpdateLimits } from './state-checks.js';

const ASSIGNMENTS = '/docker.swarmkit.v1.Dispatcher/Assignments';

export class Invariants {
  /** The digest of every entry so far, by index. */
  #entries = [''];
  #leaders = new Map();
  /** `node secret`, for each secret that a task has needed on a node. */
  #needed = new Set();

  constructor(world) {
    this.world = world;
    this.reference = new Store({ ...world, log: world.loggerFor({ name: 'reference' }, () => true) });
    const updates = new UpdateLimits();
    const heldBack = new HeldBack();
    this.reference.onCommit(({ index, changes }) => {
      const view = this.reference.committed;
      const tasks = changes.filter(({ kind }) => kind === 'task');
      for (const { after } of tasks) {
        for (const { secretId } of after?.spec.container.secrets ?? []) this.#needed.add(`${after.nodeId} ${secretId}`);
        if (world.verbose && after) world.note(`@${index} ${describeTask(view, after)}`);
      }
      const placed = tasks.length > 0 || changes.some(({ kind }) => kind !== 'config');
      const problem =
        tasks.map(checkTaskChange).find(Boolean) ??
        tasks.map((change) => checkUnattended(view, change)).find(Boolean) ??
        (placed ? checkAllocations(view) : undefined) ??
        changes.map((change) => checkPolicies(view, change)).find(Boolean) ??
        heldBack.check(view, changes) ??
        updates.check(view, changes);
      if (problem) world.fail(`at entry ${index}, ${problem}`);
    }, childController().signal);
  }

  get state() {
    return this.reference.committed;
  }

  observe(machine, manager, alive) {
    const { store, invoke } = manager;
    const apply = store.apply.bind(store);
    store.apply = (index, data) => {
      if (alive()) this.#applied(machine, index, data);
      apply(index, data);
    };
    store.onLead(() => alive() && this.#leads(machine, manager.replication.running.replica.core.term), manager.signal);
    manager.invoke = (method, input, call) => {
      const output = invoke(method, input, call);
      return method.path === ASSIGNMENTS ? this.#assignments(call.caller.identity.nodeId, output, alive) : output;
    };
  }

  /** A restart or crash of ours never stops a healthy container. */
  stopping(engine, { id }) {
    const task = this.state.get('task', id);
    const wanted = task?.desiredState <= TaskState.COMPLETE && task.status.state <= TaskState.RUNNING;
    if (wanted) this.world.fail(`${engine.name} stopped ${describeTask(this.state, task)}, which is still wanted`);
  }

  #applied(machine, index, data) {
    const digest = createHash('md5')
      .update(data ?? '')
      .digest('hex');
    if (index === this.#entries.length) {
      this.#entries.push(digest);
      this.reference.apply(index, data);
    } else if (this.#entries[index] !== digest)
      this.world.fail(`replicas disagree: ${machine.name} applied another entry ${index}`);
  }

  #leads({ name }, term) {
    const earlier = this.#leaders.get(term) ?? name;
    if (earlier !== name) this.world.fail(`term ${term} has two leaders: ${earlier} and ${name}`);
    this.#leaders.set(term, name);
    this.world.note(`${name} leads term ${term}`);
  }

  /** A dead process may still apply an entry that the reference has yet to see, but it reaches no one. */
  async *#assignments(nodeId, messages, alive) {
    for await (const message of messages) {
      for (const { action, assignment } of alive() ? message.changes : []) {
        const { secret } = assignment;
        if (
          secret &&
          action === AssignmentChange_AssignmentAction.UPDATE &&
          !this.#needed.has(`${nodeId} ${secret.id}`)
        ) {
          this.world.fail(`secret ${secret.id} went to node ${nodeId}, which has no task that uses it`);
        }
      }
      yield message;
    }
  }
}

export function describeTask(view, { id, serviceAnnotations, slot, nodeId, status, desiredState, spec }) {
  const host = view.get('node', nodeId)?.description?.hostname ?? nodeId;
  const states = `${TaskState[status.state]}/${TaskState[desiredState]}`;
  return `${serviceAnnotations.name}.${slot}.${id.slice(0, 4)} ${spec.container.image} on ${host || 'no node'} ${states} ${status.err}`.trim();
}
