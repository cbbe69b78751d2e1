import { invalidArgument } from '../../api/errors.js';
import * as api from '../../api/swarmkit.js';
import { mount } from './mount.js';
import { ALWAYS, checked, IF_SET, record, struct, via } from './shape.js';
import {
  base64,
  choice,
  duration,
  flag,
  int32,
  int64,
  list,
  text,
  textMap,
  texts,
  uint32,
  unlessZero,
} from './values.js';

const credentialSpec = via(
  record(
    { config: '', file: '', registry: '' },
    {
      Config: ['config', text, { show: 'always', since: 40 }],
      File: ['file', text, ALWAYS],
      Registry: ['registry', text, ALWAYS],
    },
  ),
  (sources): api.Privileges_CredentialSpec => {
    const given = Object.entries(sources).filter(([, value]) => value !== '');
    if (given.length === 1) return api.Privileges_CredentialSpec.create(Object.fromEntries(given));
    throw invalidArgument(
      given.length === 0
        ? 'invalid CredentialSpec: must either provide "file", "registry", or "config" for credential spec'
        : `invalid CredentialSpec: cannot specify both ${given.map(([name]) => `"${name}"`).join(' and ')} credential specs`,
    );
  },
  ({ config = '', file = '', registry = '' }) => ({ config, file, registry }),
);

const privileges = struct(api.Privileges, {
  CredentialSpec: ['credentialSpec', credentialSpec, ALWAYS],
  SELinuxContext: [
    'selinuxContext',
    struct(api.Privileges_SELinuxContext, {
      Disable: ['disable', flag, ALWAYS],
      User: ['user', text, ALWAYS],
      Role: ['role', text, ALWAYS],
      Type: ['type', text, ALWAYS],
      Level: ['level', text, ALWAYS],
    }),
    ALWAYS,
  ],
  Seccomp: [
    'seccomp',
    struct(api.Privileges_SeccompOpts, {
      Mode: ['mode', choice(api.Privileges_SeccompOpts_SeccompMode, 'invalid seccomp mode')],
      Profile: ['profile', base64],
    }),
    { since: 44 },
  ],
  AppArmor: [
    'apparmor',
    struct(api.Privileges_AppArmorOpts, {
      Mode: ['mode', choice(api.Privileges_AppArmorOpts_AppArmorMode, 'invalid AppArmor mode')],
    }),
    { since: 44 },
  ],
  NoNewPrivileges: ['noNewPrivileges', flag, { show: 'always', since: 44 }],
});

const healthcheck = checked(
  struct(api.HealthConfig, {
    Test: ['test', texts],
    Interval: ['interval', duration, { absent: 0 }],
    Timeout: ['timeout', duration, { absent: 0 }],
    StartPeriod: ['startPeriod', duration, { absent: 0 }],
    StartInterval: ['startInterval', duration, { since: 44 }],
    Retries: ['retries', int32],
  }),
  (config) => ({ ...config, startInterval: unlessZero(config.startInterval) }),
);

const fileTarget = struct(api.FileTarget, {
  Name: ['name', text, ALWAYS],
  UID: ['uid', text, ALWAYS],
  GID: ['gid', text, ALWAYS],
  Mode: ['mode', uint32, ALWAYS],
});

const secretReference = struct(api.SecretReference, {
  File: ['file', fileTarget, ALWAYS],
  SecretID: ['secretId', text, ALWAYS],
  SecretName: ['secretName', text, ALWAYS],
});

const configReference = checked(
  struct(api.ConfigReference, {
    File: ['file', fileTarget],
    Runtime: ['runtime', struct(api.RuntimeTarget, {}), { since: 40 }],
    ConfigID: ['configId', text, ALWAYS],
    ConfigName: ['configName', text, ALWAYS],
  }),
  (reference) => {
    if (reference.file && reference.runtime)
      throw invalidArgument('invalid Config: cannot specify both File and Runtime');
    if (!reference.file && !reference.runtime)
      throw invalidArgument('invalid Config: either File or Runtime should be set');
    return reference;
  },
);

const dnsConfig = struct(api.ContainerSpec_DNSConfig, {
  Nameservers: ['nameservers', texts],
  Search: ['search', texts],
  Options: ['options', texts],
});

const ulimit = struct(api.ContainerSpec_Ulimit, {
  Name: ['name', text, ALWAYS],
  Hard: ['hard', int64, ALWAYS],
  Soft: ['soft', int64, ALWAYS],
});

const isolation = choice(api.ContainerSpec_Isolation, 'invalid isolation', (name) => name.replace('isolation_', ''));

export const containerSpec = struct(api.ContainerSpec, {
  Image: ['image', text],
  Labels: ['labels', textMap],
  Command: ['command', texts],
  Args: ['args', texts],
  Hostname: ['hostname', text],
  Env: ['env', texts],
  Dir: ['dir', text],
  User: ['user', text],
  Groups: ['groups', texts],
  Privileges: ['privileges', privileges],
  Init: ['init', flag, IF_SET],
  StopSignal: ['stopSignal', text],
  TTY: ['tty', flag],
  OpenStdin: ['openStdin', flag],
  ReadOnly: ['readOnly', flag],
  Mounts: ['mounts', list(mount)],
  StopGracePeriod: ['stopGracePeriod', duration, IF_SET],
  Healthcheck: ['healthcheck', healthcheck],
  Hosts: ['hosts', texts],
  DNSConfig: ['dnsConfig', dnsConfig],
  Secrets: ['secrets', list(secretReference)],
  Configs: ['configs', list(configReference)],
  Isolation: ['isolation', isolation],
  Sysctls: ['sysctls', textMap, { since: 40 }],
  CapabilityAdd: ['capabilityAdd', texts, { since: 41 }],
  CapabilityDrop: ['capabilityDrop', texts, { since: 41 }],
  Ulimits: ['ulimits', list(ulimit), { since: 41 }],
  OomScoreAdj: ['oomScoreAdj', int64, { since: 46 }],
});
