// One task's container in the Engine. It is found by its name, so nothing has to be remembered across a crash.
import { taskName } from '../../../api/objects.js';
import type { LogSubscriptionOptions, Task } from '../../../api/swarmkit.js';
import { EngineError, EngineUnreachable, hasStatus, ignoreStatus, path } from '../../../engine/client.js';
import { Backoff, sleep } from '../../../runtime/waiting.js';
import type { LogLine, Observed, Reading } from '../../executor.js';
import type { ContainerEndpoint } from '../../network/task-networking.js';
import { type EngineHost, NODE_ID_LABEL, READ_TIMEOUT_MS, TASK_ID_LABEL } from './host.js';
import { type Inspection, observe, readingOf, type Statistics } from './inspection.js';
import { logLines, logQuery } from './logs.js';

const NAME_ATTEMPTS = 8;

function checkWhole(found: Inspection | null): Inspection {
  if (typeof found?.Id === 'string' && typeof found.State?.Running === 'boolean') return found;
  throw new EngineError(502, "the Docker Engine's description of the container has no ID or state");
}

/** Calls that change something end only with the executor: the Engine would go on with one that was cancelled. */
export class Container {
  observed: Observed = {};
  /** The name until the ID is known. The ID survives a `docker rename`. */
  #handle: string;

  constructor(
    private readonly host: EngineHost,
    private readonly task: Task,
  ) {
    this.#handle = task.status?.container?.containerId || taskName(task);
  }

  /** Undefined if there is none. On a shared Engine another's container is never ours, whatever its name. */
  async inspect(signal: AbortSignal): Promise<Inspection | undefined> {
    const found = await this.host.engine
      .json<Inspection | null>('GET', this.route('/json'), { signal, timeoutMs: READ_TIMEOUT_MS })
      .then(checkWhole, ignoreStatus(404));
    const labels = found?.Config?.Labels;
    if (!found || labels?.[TASK_ID_LABEL] !== this.task.id || labels[NODE_ID_LABEL] !== this.task.nodeId) return;
    this.observed = observe(found);
    this.#handle = this.observed.container?.containerId || this.#handle;
    return found;
  }

  async create(body: object): Promise<void> {
    const { engine, runtime, signal } = this.host;
    const backoff = new Backoff(runtime.random, 100, 5000);
    for (let attempt = 1; ; attempt++) {
      try {
        this.#handle = taskName(this.task);
        const query = { name: this.#handle };
        const made = await engine.json<{ Warnings?: unknown }>('POST', '/containers/create', { query, body, signal });
        for (const warning of [made?.Warnings ?? []].flat()) runtime.log.warn({ task: this.task.id }, `${warning}`);
        return;
      } catch (error) {
        // An earlier swarmd's request may still be making it.
        if (!hasStatus(error, 409) || attempt === NAME_ATTEMPTS) throw error;
        await sleep(runtime.clock, backoff.next(), signal);
        if (await this.inspect(signal)) return;
      }
    }
  }

  connect({ network, settings }: ContainerEndpoint): Promise<void> {
    const body = { Container: this.#handle, EndpointConfig: settings };
    return this.host.engine.json('POST', path`/networks/${network}/connect`, { body, signal: this.host.signal });
  }

  start(): Promise<void> {
    return this.host.engine.json('POST', this.route('/start'), { signal: this.host.signal });
  }

  /** With the container's own stop signal and grace period. */
  stop(): Promise<void> {
    return this.host.engine.json('POST', this.route('/stop'), { signal: this.host.signal }).catch(ignoreStatus(404));
  }

  /** With its anonymous volumes. */
  remove(): Promise<void> {
    const options = { query: { v: true, force: true }, signal: this.host.signal };
    return this.host.engine.json('DELETE', this.route(''), options).catch(ignoreStatus(404));
  }

  /** A followed log goes on after a restart of the Engine, from where it was. */
  async *logs(asked: LogSubscriptionOptions, signal: AbortSignal): AsyncGenerator<LogLine> {
    const { engine, runtime } = this.host;
    const backoff = new Backoff(runtime.random, 100, 10_000);
    let options = asked;
    let found = asked.follow ? await this.#begun(signal) : await this.inspect(signal);
    while (found) {
      let broken = false;
      try {
        const body = await engine.open('GET', this.route('/logs'), { query: logQuery(options), signal });
        for await (const line of logLines(engine.read(body, { signal }), Boolean(found.Config?.Tty))) {
          const { timestamp: last } = line;
          const since = last && { seconds: last.seconds, nanos: Math.min(last.nanos + 1, 999_999_999) };
          if (since) options = { ...asked, tail: 0, since };
          yield line;
        }
      } catch (error) {
        if (hasStatus(error, 404, 409)) return;
        if (!asked.follow || !(error instanceof EngineUnreachable)) throw error;
        broken = true;
      }
      if (!asked.follow) return;
      found = await this.#begun(signal);
      if (!broken && !found?.State?.Running) return;
      await sleep(runtime.clock, backoff.next(), signal);
    }
  }

  async usage(signal: AbortSignal): Promise<Reading | undefined> {
    const request = { query: { stream: false, 'one-shot': true }, signal, timeoutMs: READ_TIMEOUT_MS };
    return readingOf(await this.host.engine.json<Statistics>('GET', this.route('/stats'), request));
  }

  route(action: string): string {
    return path`/containers/${this.#handle}` + action;
  }

  async #begun(signal: AbortSignal): Promise<Inspection | undefined> {
    const { found } = await this.host.until(this.task.id, signal, async () => {
      const found = await this.inspect(signal);
      return found?.State?.Status === 'created' ? undefined : { found };
    });
    return found;
  }
}
