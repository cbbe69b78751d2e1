// The Engine makes an empty volume in place of one that was deleted. Only the leader knows whether this node had one.
import { ApiError, Code, hasCode } from '../../api/errors.js';
import { VolumeOrdersDefinition } from '../../api/starling.js';
import { type Engine, EngineError, path } from '../../engine/client.js';
import { localMountsOf } from '../../model/local-mounts.js';
import type { Clock } from '../../runtime/clock.js';
import { sleep } from '../../runtime/waiting.js';
import type { TaskContext } from '../executor.js';
import { CALL_TIMEOUT_MS, type Session, type SessionWork } from '../session/session.js';

const RETRY_MS = 1000;

export class MissingVolumes {
  #session: Session | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly engine: Engine,
  ) {}

  readonly follow: SessionWork = async (session) => {
    this.#session = session;
  };

  /** Resolves once the task's container may be made. */
  async clear(context: Pick<TaskContext, 'task' | 'progress'>, signal: AbortSignal): Promise<void> {
    const task = context.task();
    for (const { name } of localMountsOf(task)) {
      if (!(await this.#isMissing(name, signal))) continue;
      while (await this.#mustWait(task.id, name, signal)) {
        context.progress(`waiting for a manager to allow an empty volume ${name}`);
        await sleep(this.clock, RETRY_MS, signal);
        signal.throwIfAborted();
      }
    }
  }

  /** Any other refusal comes again when the container is made, in the words that Swarm's users know. */
  #isMissing(name: string, signal: AbortSignal): Promise<boolean> {
    return this.engine.json('GET', path`/volumes/${name}`, { signal }).then(
      () => false,
      (error: unknown) => (error instanceof EngineError ? error.status === 404 : Promise.reject(error)),
    );
  }

  async #mustWait(taskId: string, name: string, signal: AbortSignal): Promise<boolean> {
    if (!this.#session || this.#session.signal.aborted) return true;
    const client = this.#session.channel.client(VolumeOrdersDefinition);
    try {
      return (await client.reportMissingVolume({ taskId, name }, { signal, timeoutMs: CALL_TIMEOUT_MS })).wait;
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      // A stock or an older leader keeps no record.
      return !hasCode(error, Code.Unimplemented);
    }
  }
}
