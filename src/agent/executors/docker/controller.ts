// Runs one task as a container.

import type { Socket } from 'node:net';
import { join } from 'node:path';
import { messageOf } from '../../../api/errors.js';
import type { ExecCopy, ExecStart } from '../../../api/starling.js';
import { ContainerSpec, type LogSubscriptionOptions, Mount_Type, TaskState } from '../../../api/swarmkit.js';
import { compareVersions, EngineError, EngineUnreachable } from '../../../engine/client.js';
import { policyOf } from '../../../model/labels.js';
import { type ReadyCheck, readyCheckOf } from '../../../model/readiness.js';
import { expandContainer } from '../../../model/template/expand.js';
import { unlessAborted } from '../../../runtime/signals.js';
import type { Wakeup } from '../../../runtime/waiting.js';
import type { VolumeOptions } from '../../disk/volume-options.js';
import {
  type Execution,
  type ExecutionOutput,
  exitError,
  type LogLine,
  type Observed,
  type Reading,
  type TaskContext,
  type TaskController,
} from '../../executor.js';
import type { TaskNetworking } from '../../network/task-networking.js';
import type { MissingVolumes } from '../../volumes/missing-volumes.js';
import { filesOf, type MemoryFiles, type RootIds, type TaskFile, variablesFrom } from '../files.js';
import { probe } from '../probe.js';
import { withVariables } from '../secret-env.js';
import { Container } from './container.js';
import { copyFiles } from './copy.js';
import { createRequest } from './create-request.js';
import { type DockerSocketSource, withDockerSocket } from './docker-socket.js';
import { connectTo, execute } from './exec.js';
import type { EngineHost } from './host.js';
import type { Images } from './images.js';
import { checkExit, hasHealthCheck, type Inspection, unhealthyReason } from './inspection.js';
import { bindMount } from './mounts.js';
import { outsideStop } from './outside-stop.js';
import { namingPlugin } from './plugin-errors.js';
import { probeRoute } from './probe-route.js';
import { pacing } from './pull-progress.js';
import { relabel } from './selinux.js';

export interface DockerParts {
  readonly host: EngineHost;
  readonly images: Images;
  readonly volumeOptions?: VolumeOptions | undefined;
  readonly missingVolumes?: MissingVolumes | undefined;
  readonly files: MemoryFiles;
  readonly networking: TaskNetworking;
  readonly dockerSocket?: DockerSocketSource | undefined;
  readonly allowPrivileged: boolean;
  defaultRuntime(): string | undefined;
  rootIds(): RootIds;
}

const DESTROYED = 'dockerexec: container destroyed';

export class DockerController implements TaskController {
  readonly #container: Container;
  /** What this run of swarmd has done, and need not check again. */
  #prepared = false;
  #announced = false;
  #mayHaveRun: boolean;
  /** As it was last seen running. Probes go on from this while the Engine is away. */
  #seenRunning: Inspection | undefined;
  #changes: { readonly signal: AbortSignal; readonly wakeup: Wakeup } | undefined;

  constructor(
    private readonly parts: DockerParts,
    private readonly context: TaskContext,
  ) {
    this.#container = new Container(parts.host, context.task());
    this.#mayHaveRun = (context.task().status?.state ?? 0) >= TaskState.STARTING;
  }

  prepare(signal: AbortSignal): Promise<void> {
    return this.#starting(signal, async () => this.#provide(await this.#container.inspect(signal), signal));
  }

  async start(signal: AbortSignal): Promise<void> {
    await this.#starting(signal, async () => {
      const found = await this.#container.inspect(signal);
      // A container that was only prepared may have been pruned. One that may have run is never made again.
      if (!found && this.#mayHaveRun) throw new Error(DESTROYED);
      if (found && found.State?.Status !== 'created') return;
      // A reboot takes away the files and the networks of a container that is waiting.
      if (!found || !this.#prepared) await this.#provide(found, signal);
      const task = this.context.task();
      const made = found ?? (await this.#look(signal));
      if (!readyCheckOf(task) && !hasHealthCheck(made)) this.parts.networking.unchecked?.(task);
      this.parts.networking.starting?.(task, String(made.Id));
      signal.throwIfAborted();
      this.#mayHaveRun = true;
      await this.#container.start().catch((error: unknown) => {
        throw error instanceof EngineError ? new Error(`starting container failed: ${error.message}`) : error;
      });
    });
    await this.#watch(true, signal);
  }

  wait(signal: AbortSignal): Promise<void> {
    return this.#watch(false, signal);
  }

  async stop(signal: AbortSignal): Promise<void> {
    const { networking, files } = this.parts;
    const task = this.context.task();
    await this.#patiently(signal, async () => {
      if (!(await this.#container.inspect(signal))?.State?.Running) return;
      await networking.stopping(task);
      signal.throwIfAborted();
      await this.#container.stop();
      await this.#container.inspect(signal);
    });
    await files.remove(task.id);
    await networking.released(task);
  }

  remove(signal: AbortSignal): Promise<void> {
    return this.#patiently(signal, async () => {
      if (await this.#container.inspect(signal)) await this.#container.remove();
    });
  }

  observed(): Observed {
    return this.#container.observed;
  }

  logs(options: LogSubscriptionOptions, signal: AbortSignal): AsyncIterable<LogLine> {
    return this.#container.logs(options, signal);
  }

  exec(start: ExecStart, signal: AbortSignal): Promise<Execution> {
    return execute(this.parts.host, this.#container, start, signal);
  }

  connect(port: number, signal: AbortSignal): Promise<Socket> {
    return connectTo(this.parts.host, this.#container, port, signal);
  }

  copy(request: ExecCopy, input: AsyncIterable<Buffer>, signal: AbortSignal): AsyncIterable<ExecutionOutput> {
    return copyFiles(this.parts.host.engine, this.#container.route('/archive'), request, input, signal);
  }

  async probe(check: ReadyCheck, signal: AbortSignal): Promise<string | undefined> {
    const { host } = this.parts;
    if (!('socketPath' in host.engine.endpoint)) return 'this node cannot probe: its Engine is not on a Unix socket';
    const found = this.#seenRunning ?? (await host.patiently(signal, () => this.#look(signal)));
    return probe(host.runtime.clock, check, probeRoute(this.context.task(), found, check.port), signal);
  }

  setReady(ready: boolean): void {
    this.parts.networking.setReady?.(this.context.task(), ready);
  }

  usage(signal: AbortSignal): Promise<Reading | undefined> {
    return this.#container.usage(signal);
  }

  #patiently(signal: AbortSignal, step: () => Promise<void>): Promise<void> {
    return this.parts.host.patiently(signal, step, () => this.context.progress('waiting for the Docker Engine'));
  }

  /** A step in which the Engine may call the task's plugins. */
  #starting(signal: AbortSignal, step: () => Promise<void>): Promise<void> {
    return this.#patiently(signal, step).catch((error: unknown) => {
      const named = namingPlugin(messageOf(error), this.context.task());
      throw named === messageOf(error) ? error : new Error(named, { cause: error });
    });
  }

  /** Makes whatever is missing for the container to start. */
  async #provide(found: Inspection | undefined, signal: AbortSignal): Promise<void> {
    if (found && found.State?.Status !== 'created') return;
    const { host, images, networking, allowPrivileged, defaultRuntime } = this.parts;
    const task = this.context.task();
    const given = expandContainer(task.spec?.container ?? ContainerSpec.fromPartial({}), task, this.context.node());
    const asked = await unlessAborted(withDockerSocket(task, given, this.parts.dockerSocket), signal);
    const spec = (await this.parts.volumeOptions?.apply(task.id, asked, signal)) ?? asked;
    const apiVersion = await host.engine.version();
    const request = createRequest(task, spec, { apiVersion, allowPrivileged, defaultRuntime: defaultRuntime() });
    const Image = found
      ? ''
      : await pacing(host.runtime.clock, this.context.progress, (progress) =>
          images.ensure(spec.image, spec.pullOptions?.registryAuth ?? '', signal, progress),
        );
    if (!found) await this.parts.missingVolumes?.clear(this.context, signal);
    const volumes = await this.#volumeMounts(spec, signal);
    const contents = filesOf(this.context, spec);
    const Env = withVariables(request.Env, variablesFrom(task, contents));
    const files = await this.#writeFiles(contents);
    const mounts = [...volumes, ...(files?.mounts ?? [])];
    const { hostConfig, endpoints, ownAddress } = await networking.prepare(task, signal);
    // An older Engine takes one network with the request, and is told of the others afterwards.
    const atOnce = found ? [] : endpoints.slice(0, compareVersions(apiVersion, '1.44') >= 0 ? undefined : 1);
    signal.throwIfAborted();
    if (!found) {
      const ExtraHosts = [
        ...request.HostConfig.ExtraHosts,
        ...(ownAddress && spec.hostname ? [`${spec.hostname}:${ownAddress}`] : []),
      ];
      await this.#container.create({
        ...request,
        Image,
        Env,
        HostConfig: {
          ...request.HostConfig,
          ...hostConfig,
          ExtraHosts,
          Mounts: [...request.HostConfig.Mounts, ...mounts],
        },
        NetworkingConfig: {
          EndpointsConfig: Object.fromEntries(atOnce.map(({ network, settings }) => [network, settings])),
        },
      });
    }
    if (files) await this.#label(files.folder, signal);
    const joined = found?.NetworkSettings?.Networks ?? {};
    for (const endpoint of endpoints.slice(Math.max(1, atOnce.length)))
      if (!Object.hasOwn(joined, endpoint.network)) await this.#container.connect(endpoint);
    this.#prepared = true;
  }

  /** The scheduler chose a volume for each cluster mount, in their order. */
  async #volumeMounts(spec: ContainerSpec, signal: AbortSignal): Promise<object[]> {
    const { volumePath, progress } = this.context;
    const mounts: object[] = [];
    for (const { target, readonly } of spec.mounts.filter(({ type }) => type === Mount_Type.CLUSTER)) {
      const volume = this.context.task().volumes[mounts.length];
      if (!volumePath || !volume) throw new Error(`mount ${target}: this node cannot mount cluster volumes`);
      mounts.push(bindMount(await volumePath(volume.id, progress, signal), target, readonly));
    }
    return mounts;
  }

  async #writeFiles(files: readonly TaskFile[]): Promise<{ folder: string; mounts: object[] } | undefined> {
    if (files.length === 0) return undefined;
    const folder = await this.parts.files.write(this.context.task().id, files, this.parts.rootIds());
    return { folder, mounts: files.map(({ target }) => bindMount(join(folder, target), target, true)) };
  }

  /** As in Docker, a failure is only logged: a permissive policy lets the container read the files anyway. */
  async #label(folder: string, signal: AbortSignal): Promise<void> {
    const label = (await this.#container.inspect(signal))?.MountLabel;
    if (typeof label !== 'string' || label === '') return;
    await relabel(folder, label).catch((error: unknown) => {
      const { log } = this.parts.host.runtime;
      log.warn({ task: this.context.task().id }, `cannot label secrets and configs for SELinux: ${messageOf(error)}`);
    });
  }

  /** Until the container stops or turns unhealthy or, while `starting`, healthy. */
  async #watch(starting: boolean, signal: AbortSignal): Promise<void> {
    const { host } = this.parts;
    // The watch of a container that has just started goes on from its last look.
    const resumed = this.#changes?.signal === signal ? this.#changes : undefined;
    this.#changes = resumed ?? { signal, wakeup: host.changesAfterStart(this.context.task().id, signal) };
    const { wakeup } = this.#changes;
    if (resumed) await wakeup.wait(signal);
    const found = await host.lookUntil(wakeup, signal, async () => {
      const found = await this.#look(signal);
      if (!found.State?.Running) return found;
      if (!this.#announced) await this.#announce(found, starting, signal);
      const health = found.State.Health?.Status;
      if (health === 'unhealthy' || (starting && health !== 'starting')) return found;
      if (starting) this.context.progress('waiting for the health check');
      return undefined;
    });
    // Whoever watches next must not wait for a change of what has ended already.
    if (!found.State?.Running) wakeup.wake();
    if (!found.State?.Running) return this.#checkEnd(found, signal);
    if (found.State.Health?.Status !== 'unhealthy') return;
    await this.stop(signal);
    const code = this.observed().container?.exitCode;
    // A check may print a variable that holds a secret.
    const reason = unhealthyReason(found, !policyOf(this.context.task().serviceAnnotations).secretEnv);
    throw code ? exitError(code, reason) : new Error(reason);
  }

  /** A program that exits with 0 when it is told to stop has not finished its work. */
  async #checkEnd(found: Inspection, signal: AbortSignal): Promise<void> {
    const { host } = this.parts;
    checkExit(found);
    const cause = await host.patiently(signal, () => outsideStop(host, found, signal));
    if (cause) throw new Error(cause);
  }

  /** An Engine that fails to answer says nothing about the container, which must not be stopped for it. */
  async #look(signal: AbortSignal): Promise<Inspection> {
    const found = await this.#container.inspect(signal).catch((error: unknown) => {
      throw error instanceof EngineError ? new EngineUnreachable(error.message) : error;
    });
    if (!found) throw new Error(DESTROYED);
    if (found.State?.Running && readyCheckOf(this.context.task())) this.#seenRunning = found;
    return found;
  }

  async #announce({ Id, State }: Inspection, starting: boolean, signal: AbortSignal): Promise<void> {
    const task = this.context.task();
    try {
      await this.parts.networking.started(task, String(Id), State?.Pid);
    } catch (error) {
      if (error instanceof EngineUnreachable) throw error;
      // If it has exited meanwhile, that is the news. An adopted container is never stopped for a fault of ours.
      if (starting && (await this.#look(signal)).State?.Running) throw error;
      this.parts.host.runtime.log.warn({ task: task.id }, `cannot set up the task's networks: ${messageOf(error)}`);
    }
    this.#announced = true;
  }
}
