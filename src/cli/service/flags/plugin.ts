// The flags of a service that installs an Engine plugin, and runs no container.
import { PluginSpec } from '../../../api/starling.js';
import type { ServiceSpec } from '../../../api/swarmkit.js';
import { encode } from '../../../api/wire.js';
import { taskOf } from '../../../compose/notation/spec.js';
import { asText, commaList, pair, pairList } from '../../../compose/notation/values.js';
import { flag } from '../../command.js';
import { usageError } from '../../errors.js';
import type { Flags } from '../../flags.js';
import { inSection, type Setting } from './setting.js';

const KIND = 'plugin';
const TYPE_URL = 'types.docker.com/RuntimePlugin';

export function pluginOf(spec: ServiceSpec | undefined): PluginSpec | undefined {
  const generic = spec?.task?.generic;
  return generic?.kind === KIND && generic.payload ? PluginSpec.decode(generic.payload.value) : undefined;
}

function setting(syntax: string, help: string, fields: (flags: Flags, name: string) => Partial<PluginSpec>): Setting {
  const declared = flag(syntax, help);
  return {
    ...declared,
    apply(spec, flags) {
      if (spec.task?.container) throw usageError(`--${declared.name}: a service runs containers or a plugin, not both`);
      const plugin = PluginSpec.create({ ...pluginOf(spec), ...fields(flags, declared.name) });
      if (!plugin.remote) throw usageError(`--${declared.name} needs --plugin`);
      taskOf(spec).generic = {
        kind: KIND,
        payload: { typeUrl: TYPE_URL, value: encode(PluginSpec, { ...plugin, name: plugin.name || plugin.remote }) },
      };
    },
  };
}

export const PLUGIN: readonly Setting[] = inSection('Engine plugin', [
  setting('--plugin <image>', 'install this plugin on each node, in place of running a container', (flags, name) => ({
    remote: flags.text(name),
  })),
  setting('--plugin-alias <name>', 'its name on the nodes', (flags, name) => ({ name: flags.text(name) })),
  setting('--plugin-env <name=value>', 'its settings', (flags, name) => ({ env: flags.list(name, asText, pairList) })),
  setting('--plugin-grant <privilege=a,b,…>', 'a privilege that it asks for, such as network=host', (flags, name) => ({
    privileges: flags
      .list(name, pair)
      .map(([privilege, values]) => ({ name: privilege, description: '', value: commaList(values) })),
  })),
  setting('--plugin-disabled', 'leave it disabled', (flags, name) => ({ disabled: flags.on(name) })),
]);
