// Reads a scenario, runs it, and writes it out again with the outputs that it gave.
import { ApiError } from '../../../src/api/errors.js';
import { TaskState } from '../../../src/api/swarmkit.js';
import { formatDuration } from '../../../src/api/time.js';
import { hasEnded, stateOf } from '../../../src/model/tasks.js';
import { COMMANDS } from './commands.js';
import { describe, present, slotName } from './views.js';
import { World } from './world.js';

const SEPARATOR = '----';

class Run {
  /** Task IDs are random, so outputs show the task's slot in their place. */
  #names = new Map();
  #trace;

  constructor(readonly restless) {}

  async reset(steady = false) {
    this.#names.clear();
    const restless = this.restless && !steady;
    this.world = await World.start({ restless });
    this.world.observers.push((change) => this.#observe(change));
    this.elects = restless;
  }

  async block(commands) {
    let shown;
    this.#trace = undefined;
    for (const line of commands) {
      const [name, ...words] = line.match(/(?:[^\s"]|"[^"]*")+/g).map((word) => word.replaceAll('"', ''));
      const lines = await this.#command(name, words);
      if (Array.isArray(lines)) shown = [...(shown ?? []), ...lines];
    }
    const { world } = this;
    const trace = this.#trace && (this.#trace.lines.length > 0 ? this.#trace.lines : ['nothing started or stopped']);
    const errors = world.runtime.log.errors().map(({ message, err }) => `logged: ${message}: ${err?.stack}`);
    if (errors.length + world.violations.length > 0)
      throw new Error([...commands, ...errors, ...world.violations].join('\n'));
    const lines = [...(trace ?? []).map((line) => `> ${line}`), ...(shown ?? present(world))];
    const text = lines.join('\n') || 'no tasks';
    return text.replace(/\b[0-9a-z]{25}\b/g, (id) => `<${this.#names.get(id) ?? 'id'}>`);
  }

  async #command(name, words) {
    if (name === 'reset') return this.reset(words[0] === 'steady-leader');
    const { world } = this;
    if (name === 'trace') {
      this.#trace = { since: world.clock.monotonic(), lines: [] };
      return undefined;
    }
    if (!COMMANDS[name]) throw new Error(`unknown command ${name}`);
    try {
      return await COMMANDS[name](world, words);
    } catch (error) {
      if (error instanceof ApiError) return [`error: ${error.message}`];
      throw error;
    } finally {
      await world.clock.advance();
      if (this.elects) world.elect();
      await world.clock.advance();
    }
  }

  #observe({ kind, id, before, after }) {
    if (kind !== 'task' || !after?.serviceId) return;
    const { view, clock } = this.world;
    this.#names.set(id, slotName(view, after));
    const state = stateOf(after);
    if (!this.#trace || (before && stateOf(before) === state) || !(state === TaskState.RUNNING || hasEnded(after)))
      return;
    const elapsed = clock.monotonic() - this.#trace.since;
    const event = `${describe(view, after)} ${TaskState[state].toLowerCase()}`;
    this.#trace.lines.push(elapsed > 0 ? `${event} at ${formatDuration(elapsed)}` : event);
  }
}

/** Paragraphs are comments, or commands, a separator and their output. */
export async function runScenario(text, { restless = false } = {}) {
  const run = new Run(restless);
  await run.reset();
  const paragraphs = [];
  for (const paragraph of text.trim().split(/\n{2,}/)) {
    const [input] = paragraph.split(`\n${SEPARATOR}`);
    const commands = input.split('\n').filter((line) => !line.startsWith('#'));
    paragraphs.push(commands.length === 0 ? input : `${input}\n${SEPARATOR}\n${await run.block(commands)}`);
  }
  return `${paragraphs.join('\n\n')}\n`;
}
