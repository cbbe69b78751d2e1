// The flags for what a container may do.

import {
  Privileges,
  Privileges_AppArmorOpts_AppArmorMode,
  type Privileges_CredentialSpec,
  type Privileges_SELinuxContext,
} from '../../../api/swarmkit.js';
import { capability, seccomp, setCredentialSpec } from '../../../compose/notation/security.js';
import { containerOf } from '../../../compose/notation/spec.js';
import { asText, boolean, commaList, oneOf, readFields } from '../../../compose/notation/values.js';
import { flag } from '../../command.js';
import { custom, field, inSection, type Setting, within } from './setting.js';

const privileges = within(containerOf, 'privileges', Privileges);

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
