// The flags for what a container may do.
import {
  ConfigReference,
  Privileges,
  Privileges_AppArmorOpts_AppArmorMode,
  type Privileges_CredentialSpec,
  type Privileges_SELinuxContext,
  Privileges_SeccompOpts,
  Privileges_SeccompOpts_SeccompMode,
  type ServiceSpec,
} from '../../../api/swarmkit.js';
import { flag } from '../../command.js';
import { decodeText, readFile } from '../../input.js';
import { asText, boolean, commaList, oneOf, readFields } from '../../values.js';
import { containerOf, custom, field, inSection, type Setting, within } from './setting.js';

const privileges = within(containerOf, 'privileges', Privileges);

/** As Docker stores it: `net_admin` is CAP_NET_ADMIN. */
export function capability(text: string): string {
  const name = text.trim().toUpperCase();
  if (!/^\w+$/.test(name)) throw new Error('expected a capability such as NET_ADMIN, or ALL');
  return name === 'ALL' || name.startsWith('CAP_') ? name : `CAP_${name}`;
}

type Capabilities = 'capabilityAdd' | 'capabilityDrop';

function capabilities(name: string, help: string, alias: string, to: Capabilities, from: Capabilities): Setting {
  return {
    ...flag(`--${name} <capability>`, help, { aliases: [alias] }),
    apply(spec, flags) {
      const container = containerOf(spec);
      const given = flags.list(name, capability, commaList);
      container[from] = container[from].filter((each) => !given.includes(capability(each)));
      container[to] = [...new Set([...container[to].map(capability), ...given])].sort();
    },
  };
}

export function seccomp(text: string, read: (path: string) => Buffer = readFile): Privileges_SeccompOpts {
  const { DEFAULT, UNCONFINED, CUSTOM } = Privileges_SeccompOpts_SeccompMode;
  if (text === 'default' || text === 'unconfined') {
    return Privileges_SeccompOpts.create({ mode: text === 'default' ? DEFAULT : UNCONFINED });
  }
  const profile: unknown = JSON.parse(decodeText(read(text)));
  return { mode: CUSTOM, profile: Buffer.from(JSON.stringify(profile)) };
}

function selinux(text: string): Privileges_SELinuxContext {
  const context = { disable: false, user: '', role: '', type: '', level: '' };
  const set =
    (key: string, parse: (value: string) => unknown = asText) =>
    (value: string) =>
      Object.assign(context, { [key]: parse(value) });
  readFields(text, {
    disable: set('disable', boolean),
    user: set('user'),
    role: set('role'),
    type: set('type'),
    level: set('level'),
  });
  return context;
}

function credentialSpec(text: string): Privileges_CredentialSpec | undefined {
  if (text === '') return undefined;
  const [, source, name] = /^(file|registry|config):\/\/(.+)$/.exec(text) ?? [];
  if (!source) throw new Error('expected file://NAME, registry://NAME or config://NAME');
  return { [source]: name };
}

/** A config that holds a credential spec must also be sent to the node, with no file of its own. */
export function setCredentialSpec(spec: ServiceSpec, value: Privileges_CredentialSpec | undefined): void {
  const container = containerOf(spec);
  privileges(spec).credentialSpec = value;
  container.configs = container.configs.filter(({ runtime }) => !runtime);
  if (value?.config) container.configs.push(ConfigReference.create({ configName: value.config, runtime: {} }));
}

const APPARMOR = {
  default: { mode: Privileges_AppArmorOpts_AppArmorMode.DEFAULT },
  disabled: { mode: Privileges_AppArmorOpts_AppArmorMode.DISABLED },
};

export const SECURITY: readonly Setting[] = inSection('Security', [
  capabilities('cap-drop', 'take a capability away', 'rm-capability', 'capabilityDrop', 'capabilityAdd'),
  capabilities('cap-add', 'grant a capability', 'add-capability', 'capabilityAdd', 'capabilityDrop'),
  field('--no-new-privileges', 'keep it from gaining privileges', privileges, 'noNewPrivileges', boolean),
  field('--seccomp <profile>', 'default, unconfined, or a JSON file', privileges, 'seccomp', (text) => seccomp(text)),
  field('--apparmor <mode>', 'its AppArmor profile', privileges, 'apparmor', oneOf(APPARMOR), {
    choices: Object.keys(APPARMOR),
  }),
  field('--selinux <fields>', 'user=,role=,type=,level= or disable', privileges, 'selinuxContext', selinux),
  custom(
    '--credential-spec <source>',
    'a Windows service account: file://, registry:// or config://NAME',
    credentialSpec,
    setCredentialSpec,
  ),
]);
