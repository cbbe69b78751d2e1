// Builds what the agent runs tasks with, from swarmd's settings.
import { join } from 'node:path';
import { Engine } from '../agent/engine/client.js';
import type { Executor } from '../agent/executor.js';
import { createDockerExecutor } from '../agent/executors/docker/executor.js';
import { createProcessExecutor } from '../agent/executors/process/executor.js';
import { openTaskStorage } from '../agent/tasks/level-storage.js';
import { parseGenericResources } from '../api/generic-resources.js';
import { EngineDescription, type NodeDescription } from '../api/swarmkit.js';
import type { Runtime } from '../runtime/runtime.js';
import { labelsOf } from './config/config.js';
import type { LiveConfig } from './config/live-config.js';
import type { Config } from './config/settings.js';
import type { Workload, WorkloadContext } from './host.js';
import type { StateDirectory } from './state-directory.js';

function withLabels(description: NodeDescription, config: Config): NodeDescription {
  const engine = description.engine ?? EngineDescription.create();
  return { ...description, engine: { ...engine, labels: { ...engine.labels, ...labelsOf(config) } } };
}

export async function openWorkload(
  runtime: Runtime,
  directory: StateDirectory,
  live: LiveConfig,
  { nodeId }: WorkloadContext,
): Promise<Workload> {
  const config = live.current;
  await directory.disk.makeFolder(directory.agent);
  const storage = await openTaskStorage(join(directory.agent, 'tasks'), runtime.log);
  const executor: Executor =
    config.executor === 'process'
      ? createProcessExecutor({ runtime, nodeId, folder: join(directory.agent, 'processes') })
      : createDockerExecutor({ runtime, nodeId, engine: new Engine(config['engine-addr']) });
  return {
    agent: {
      executor,
      storage,
      hostname: config.hostname,
      genericResources: parseGenericResources(config['generic-node-resources'] ?? []),
      amendDescription: (description) => withLabels(description, live.current),
    },
    stop: async () => {},
    leave: async () => {},
  };
}
