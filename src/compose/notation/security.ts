// How a container's privileges are written.
import {
  ConfigReference,
  Privileges,
  type Privileges_CredentialSpec,
  Privileges_SeccompOpts,
  Privileges_SeccompOpts_SeccompMode,
  type ServiceSpec,
} from '../../api/swarmkit.js';
import { decodeText, readFile } from './files.js';
import { containerOf } from './spec.js';

/** As Docker stores it: `net_admin` is CAP_NET_ADMIN. */
export function capability(text: string): string {
  const name = text.trim().toUpperCase();
  if (!/^\w+$/.test(name)) throw new Error('expected a capability such as NET_ADMIN, or ALL');
  return name === 'ALL' || name.startsWith('CAP_') ? name : `CAP_${name}`;
}

export function seccomp(text: string, read: (path: string) => Buffer = readFile): Privileges_SeccompOpts {
  const { DEFAULT, UNCONFINED, CUSTOM } = Privileges_SeccompOpts_SeccompMode;
  if (text === 'default' || text === 'unconfined') {
    return Privileges_SeccompOpts.create({ mode: text === 'default' ? DEFAULT : UNCONFINED });
  }
  const profile: unknown = JSON.parse(decodeText(read(text)));
  return { mode: CUSTOM, profile: Buffer.from(JSON.stringify(profile)) };
}

/** A config that holds a credential spec must also be sent to the node, with no file of its own. */
export function setCredentialSpec(spec: ServiceSpec, value: Privileges_CredentialSpec | undefined): void {
  const container = containerOf(spec);
  container.privileges ??= Privileges.create();
  container.privileges.credentialSpec = value;
  container.configs = container.configs.filter(({ runtime }) => !runtime);
  if (value?.config) container.configs.push(ConfigReference.create({ configName: value.config, runtime: {} }));
}
