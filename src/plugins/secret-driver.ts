// Docker's protocol for plugins that provide the values of secrets.
import { failedPrecondition } from '../api/errors.js';
import { labelsOf, nameOf, taskName } from '../api/objects.js';
import type { Secret, Task } from '../api/swarmkit.js';
import type { Plugins } from './plugins.js';

export type PluginSource = Pick<Plugins, 'get'>;

/** The same bound as for a stored secret. */
const VALUE_BYTES_BOUND = 500 * 1024;

interface Reply {
  readonly Value?: unknown;
  readonly Err?: unknown;
  readonly DoNotReuse?: unknown;
}

/** The secret as the task's node gets it. One that the plugin made for this task alone has an ID of its own. */
export async function fetchSecret(
  plugins: PluginSource,
  secret: Secret,
  task: Task,
  signal: AbortSignal,
): Promise<Secret> {
  const { spec } = secret;
  const driver = spec?.driver?.name ?? '';
  const plugin = plugins.get(driver, 'secretprovider');
  const { Value, Err, DoNotReuse } = await plugin.call<Reply>('SecretProvider.GetSecret', requestFor(secret, task), {
    signal,
  });
  if (Err) throw failedPrecondition(`plugin "${driver}": ${String(Err).slice(0, 1000)}`);
  const data = Buffer.from(typeof Value === 'string' && /^[A-Za-z0-9+/\r\n]*=*\s*$/.test(Value) ? Value : '', 'base64');
  if (!spec || data.length === 0 || data.length >= VALUE_BYTES_BOUND) {
    throw failedPrecondition(`plugin "${driver}": its Value must be base64 of 1 to ${VALUE_BYTES_BOUND - 1} bytes`);
  }
  const filled = { ...secret, spec: { ...spec, data } };
  return DoNotReuse === true ? { ...filled, id: `${secret.id}.${task.id}`, internal: true } : filled;
}

function requestFor(secret: Secret, task: Task): object {
  const endpoint = task.endpoint?.spec;
  return {
    SecretName: nameOf(secret),
    SecretLabels: labelsOf(secret),
    ServiceID: task.serviceId,
    ServiceName: task.serviceAnnotations?.name,
    ServiceLabels: task.serviceAnnotations?.labels,
    ServiceHostname: task.spec?.container?.hostname,
    TaskID: task.id,
    TaskName: taskName(task),
    TaskImage: task.spec?.container?.image,
    NodeID: task.nodeId,
    ServiceEndpointSpec: endpoint && {
      Mode: endpoint.mode,
      Ports: endpoint.ports.map(({ name, protocol, targetPort, publishedPort, publishMode }) => ({
        Name: name,
        Protocol: protocol,
        TargetPort: targetPort,
        PublishedPort: publishedPort,
        PublishMode: publishMode,
      })),
    },
  };
}
