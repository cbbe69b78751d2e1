// Services of busybox containers, made and watched through a manager's Control API.
import { ServiceSpec, TaskState } from '../../../src/api/swarmkit.js';
import { toDuration } from '../../../src/api/time.js';
import { eventually } from '../../support/wait.js';

/** Ends at once on SIGTERM, which a container's first process otherwise ignores. */
export const IDLE = "trap 'exit 0' TERM; sleep 3600 & wait";

export const shell = (script = IDLE) => ({ command: ['sh'], args: ['-c', script] });

/** Names one of a host's images after a closed port of that host, so that no pull is meant for a public registry. */
export async function localImage(host, tag = 'latest') {
  const image = `${host.ip}:5999/busybox:${tag}`;
  await host.docker('tag', `busybox:${tag}`, image);
  return image;
}

export class Services {
  /** Tasks go to `host` unless a spec says otherwise, and are not restarted. */
  constructor(manager, host) {
    Object.assign(this, { manager, host });
  }

  get control() {
    return this.manager.swarmd.control;
  }

  async create(name, container, { task = {}, labels = {}, ...rest } = {}) {
    this.image ??= localImage(this.host);
    const spec = ServiceSpec.fromPartial({
      annotations: { name, labels },
      replicated: { replicas: 1 },
      ...rest,
      task: {
        restart: { condition: 0 },
        placement: { constraints: [`node.hostname==${this.host.name}`] },
        ...task,
        container: { image: await this.image, ...shell(), stopGracePeriod: toDuration(1000), ...container },
      },
    });
    return (await this.control.createService({ spec })).service;
  }

  /** Waits for a task of the service in that state, and fails early if all have ended otherwise. */
  async task({ id }, state = 'RUNNING') {
    const found = await eventually(async () => {
      const tasks = (await this.control.listTasks({})).tasks.filter(({ serviceId }) => serviceId === id);
      const ended = tasks.length > 0 && tasks.every(({ status }) => status.state > TaskState.RUNNING);
      return tasks.find(({ status }) => status.state === TaskState[state]) ?? (ended && tasks[0]);
    });
    if (found.status.state !== TaskState[state]) throw new Error(`not ${state}: ${JSON.stringify(found.status)}`);
    return found;
  }

  /** Creates a service, and gives the ID of its running container. */
  async run(...args) {
    return (await this.task(await this.create(...args))).status.container.containerId;
  }

  /** Creates a service, and gives the status that its task ends with. */
  async end(state, ...args) {
    return (await this.task(await this.create(...args), state)).status;
  }

  async inspect(containerId) {
    return JSON.parse(await this.host.docker('inspect', containerId))[0];
  }

  inside(containerId, script) {
    return this.host.docker('exec', containerId, 'sh', '-c', script);
  }
}
