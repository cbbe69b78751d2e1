// Services whose runtime is `plugin`: each task keeps an Engine plugin installed. The plugin outlasts a task, so that
// an update upgrades it in place, and goes with the last of its service's tasks on this node.

import { join } from 'node:path';
import { messageOf } from '../../../api/errors.js';
import { PluginSpec } from '../../../api/starling.js';
import { Task } from '../../../api/swarmkit.js';
import { encode } from '../../../api/wire.js';
import { ignoreStatus, path } from '../../../engine/client.js';
import { fullReference, parseReference, withDefaultTag } from '../../../model/image-reference.js';
import { type Disk, writeAtomically } from '../../../runtime/disk.js';
import { Mutex } from '../../../runtime/mutex.js';
import { inertController, rejectingController, type TaskController } from '../../executor.js';
import { imageName } from './create-request.js';
import { ANY_PLUGIN, type EngineHost } from './host.js';
import { followProgress } from './images.js';

const FORMAT = 1;
const FILE = 'plugin-services.json';
const ENABLE_TIMEOUT_SECONDS = 30;

/** The Engine's API cannot say who installed a plugin, so we write it down first. */
interface Claim {
  readonly serviceId: string;
  /** The task whose spec the plugin was last brought to. */
  readonly taskId: string;
}

interface Installed {
  readonly Enabled?: boolean;
  readonly PluginReference?: string;
}

export class PluginServices {
  /** The tasks on this node, as `serviceId name`. */
  readonly #users = new Map<string, string>();
  readonly #steps = new Mutex();

  constructor(
    private readonly host: EngineHost,
    private readonly disk: Disk,
    private readonly folder: string,
  ) {}

  controller(task: Task): TaskController {
    let spec: PluginSpec;
    try {
      spec = PluginSpec.decode(task.spec?.generic?.payload?.value ?? Buffer.alloc(0));
    } catch {
      return rejectingController('the plugin spec cannot be read');
    }
    const name = imageName(spec.name || spec.remote);
    this.#users.set(task.id, `${task.serviceId} ${name}`);
    return inertController({
      start: (signal) => this.#inTurn(signal, () => this.#apply(task, name, spec)).catch(naming(name)),
      wait: (signal) => this.#watch(task, name, spec, signal),
      remove: (signal) => this.#inTurn(signal, () => this.#release(task, name)),
    });
  }

  async leftovers(): Promise<Task[]> {
    return [...(await this.#claims())].flatMap(([name, { serviceId, taskId }]) => {
      if ([...this.#users.values()].includes(`${serviceId} ${name}`)) return [];
      const payload = { value: encode(PluginSpec, PluginSpec.fromPartial({ name })) };
      return Task.fromPartial({ id: taskId, serviceId, spec: { generic: { kind: 'plugin', payload } } });
    });
  }

  #inTurn<T>(signal: AbortSignal, step: () => Promise<T>): Promise<T> {
    return this.#steps.run(() => this.host.patiently(signal, step));
  }

  async #apply({ id: taskId, serviceId }: Task, name: string, spec: PluginSpec): Promise<void> {
    const installed = await this.#inspect(name);
    const claim = (await this.#claims()).get(name);
    if (installed && claim?.serviceId !== serviceId) throw new Error('it already exists, and is not of this service');
    await this.#claim(name, { serviceId, taskId });
    if (installed) await this.#upgrade(name, spec, installed);
    else await this.#download('/plugins/pull', name, spec);
    if (spec.env.length > 0) await this.#post(path`/plugins/${name}/set`, {}, spec.env);
    if (!spec.disabled) await this.#enable(name);
  }

  async #upgrade(name: string, spec: PluginSpec, installed: Installed): Promise<void> {
    if (installed.Enabled) await this.#post(path`/plugins/${name}/disable`, { force: true });
    try {
      await this.#download(path`/plugins/${name}/upgrade`, name, spec);
    } catch (error) {
      // As with an image, the local copy serves while the registry is away.
      if (installed.PluginReference === fullReference(withDefaultTag(parseReference(spec.remote)))) return;
      if (installed.Enabled) await this.#enable(name);
      throw error;
    }
  }

  async #watch({ id }: Task, name: string, spec: PluginSpec, signal: AbortSignal): Promise<void> {
    const problem = await this.host.until(ANY_PLUGIN, signal, () =>
      this.#inTurn(signal, async () => {
        // A newer task has taken the plugin over, and this one is about to be shut down.
        if (((await this.#claims()).get(name)?.taskId ?? id) !== id) return undefined;
        const installed = await this.#inspect(name);
        if (!installed) return 'removed';
        if (Boolean(installed.Enabled) !== spec.disabled) return undefined;
        return spec.disabled ? 'enabled' : 'disabled';
      }),
    );
    throw new Error(`plugin ${name} was ${problem} on this node`);
  }

  async #release({ id, serviceId }: Task, name: string): Promise<void> {
    const { engine, signal } = this.host;
    this.#users.delete(id);
    if ([...this.#users.values()].includes(`${serviceId} ${name}`)) return;
    if ((await this.#claims()).get(name)?.serviceId !== serviceId) return;
    await engine.json('DELETE', path`/plugins/${name}`, { query: { force: true }, signal }).catch(ignoreStatus(404));
    await this.#claim(name, undefined);
  }

  #inspect(name: string): Promise<Installed | undefined> {
    const { engine, signal } = this.host;
    return engine.json<Installed>('GET', path`/plugins/${name}/json`, { signal }).catch(ignoreStatus(404));
  }

  #download(route: string, name: string, { remote, privileges }: PluginSpec): Promise<void> {
    const { engine, signal } = this.host;
    const body = privileges.map((each) => ({ Name: each.name, Description: each.description, Value: each.value }));
    return followProgress(engine.lines('POST', route, { query: { remote, name }, body, signal }));
  }

  #enable(name: string): Promise<void> {
    return this.#post(path`/plugins/${name}/enable`, { timeout: ENABLE_TIMEOUT_SECONDS });
  }

  #post(route: string, query: Record<string, number | boolean>, body?: unknown): Promise<void> {
    return this.host.engine.json('POST', route, { query, body, signal: this.host.signal });
  }

  async #claims(): Promise<Map<string, Claim>> {
    const file = join(this.folder, FILE);
    const text = await this.disk.read(file);
    if (!text) return new Map();
    const { format, plugins } = JSON.parse(text.toString()) as { format: unknown; plugins: Record<string, Claim> };
    if (format !== FORMAT) throw new Error(`${file} has format ${format}, and this swarmd reads format ${FORMAT}`);
    return new Map(Object.entries(plugins));
  }

  async #claim(name: string, claim: Claim | undefined): Promise<void> {
    const plugins = { ...Object.fromEntries(await this.#claims()), [name]: claim };
    await this.disk.makeFolder(this.folder);
    await writeAtomically(this.disk, join(this.folder, FILE), Buffer.from(JSON.stringify({ format: FORMAT, plugins })));
  }
}

function naming(plugin: string): (error: unknown) => never {
  return (error) => {
    throw new Error(`plugin ${plugin}: ${messageOf(error)}`);
  };
}
