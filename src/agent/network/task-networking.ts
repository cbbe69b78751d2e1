// What the docker executor asks of the node's networking, in the order of a task's life.
import type { EngineDescription, Task } from '../../api/swarmkit.js';

export interface ContainerEndpoint {
  /** The network's name in the Engine. */
  readonly network: string;
  /** The Engine's EndpointSettings. */
  readonly settings: { readonly DriverOpts?: Readonly<Record<string, string>>; readonly Aliases?: readonly string[] };
}

export interface ContainerNetworking {
  /** Spread over the container's HostConfig. Its DNS settings already include those of the task's spec. */
  readonly hostConfig: {
    readonly NetworkMode?: string;
    readonly Dns?: string[];
    readonly DnsSearch?: string[];
    readonly DnsOptions?: string[];
  };
  /** An address for the container's host name in /etc/hosts, where the Engine would write none. */
  readonly ownAddress?: string | undefined;
  /** Create the container with the first, connect the rest, and then start it. */
  readonly endpoints: readonly ContainerEndpoint[];
}

/** Every method may be called again after a crash. Host-mode ports are the executor's own business. */
export interface TaskNetworking {
  /** Adds what the scheduler must know of this node's data path. */
  describe(engine: EngineDescription): Promise<EngineDescription>;
  /** Before the container is created. An error rejects the task, and its message says why. */
  prepare(task: Task, signal: AbortSignal): Promise<ContainerNetworking>;
  /** Before the start of a container that has neither a health check nor a probe, and so need not find itself. */
  unchecked?(task: Task): void;
  /** Before the start of any container. */
  starting?(task: Task, containerId: string): void;
  /** A running task that is not ready is out of rotation. */
  setReady?(task: Task, ready: boolean): void;
  /** After the container has started or been adopted, and before the task is reported as running. */
  started(task: Task, containerId: string, pid?: number): Promise<void>;
  /** Before a running container is told to stop: takes it out of rotation. It ends in seconds and never rejects. */
  stopping(task: Task): Promise<void>;
  /** After the container has exited or been removed, or the task has ended without one. It never rejects. */
  released(task: Task): Promise<void>;
}

/** For an executor that runs without a data plane. */
export const noNetworking: TaskNetworking = {
  describe: async (engine) => engine,
  async prepare(task) {
    const name = task.networks[0]?.network?.spec?.annotations?.name;
    if (name !== undefined) throw new Error(`cannot join network ${name}: this node runs no data plane`);
    return { hostConfig: {}, endpoints: [] };
  },
  started: async () => {},
  stopping: async () => {},
  released: async () => {},
};
