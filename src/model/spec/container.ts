// What Swarm accepts and an Engine then refuses on every node is refused here, once, by name.
import { isIP } from 'node:net';
import { invalidArgument, messageOf } from '../../api/errors.js';
import {
  type ContainerSpec,
  ContainerSpec_Isolation,
  type HealthConfig,
  type Privileges,
  Privileges_AppArmorOpts_AppArmorMode,
  Privileges_SeccompOpts_SeccompMode,
} from '../../api/swarmkit.js';
import { checkDuration, checkEnum, ensure, firstClash, quoted } from '../checks.js';
import { parseReference } from '../image-reference.js';
import { checkFileReferences } from './files.js';
import { isCapability, isSignal, ULIMITS } from './linux-names.js';
import { checkMounts, isAbsolute } from './mounts.js';

const MAX_HOSTNAME_LENGTH = 64;

/** `expanded` is the same spec with its templates filled in for a sample task. */
export function checkContainer(container: ContainerSpec, expanded: ContainerSpec): void {
  checkFileReferences(container);
  checkImage(container.image);
  checkMounts(expanded.mounts);
  checkProcess(container);
  checkNameResolution(container);
  checkKernelSettings(container);
  if (container.healthcheck) checkHealthcheck(container.healthcheck);
  if (container.privileges) checkPrivileges(container.privileges);
}

function checkImage(image: string): void {
  ensure(image, 'ContainerSpec: image reference must be provided');
  try {
    parseReference(image);
  } catch (error) {
    throw invalidArgument(
      `ContainerSpec: ${quoted(image)} is not a valid repository/tag: ${messageOf(error).slice(0, 400)}`,
    );
  }
}

function checkProcess({ command, args, env, dir, stopSignal, stopGracePeriod, isolation }: ContainerSpec): void {
  // These often hold passwords, so a refusal gives the position and not the text.
  for (const [field, values] of Object.entries({ Command: command, Args: args, Env: env })) {
    const position = values.findIndex((value) => value.includes('\0'));
    ensure(position < 0, `ContainerSpec: ${field}[${position}] contains a NUL character`);
  }
  const nameless = env.findIndex((entry) => entry === '' || entry.startsWith('='));
  ensure(nameless < 0, `ContainerSpec: Env[${nameless}] has no name: write NAME=value`);
  ensure(dir === '' || isAbsolute(dir), `ContainerSpec: Dir ${quoted(dir)} must be an absolute path`);
  ensure(stopSignal === '' || isSignal(stopSignal), `ContainerSpec: StopSignal ${quoted(stopSignal)} is not a signal`);
  checkDuration('ContainerSpec: StopGracePeriod', stopGracePeriod);
  checkEnum('ContainerSpec: Isolation', isolation, ContainerSpec_Isolation);
}

function checkNameResolution({ hostname, hosts, dnsConfig }: ContainerSpec): void {
  ensure(
    hostname.includes('{{') || Buffer.byteLength(hostname) <= MAX_HOSTNAME_LENGTH,
    `ContainerSpec: Hostname must be ${MAX_HOSTNAME_LENGTH} characters or fewer`,
  );
  for (const [i, line] of hosts.entries()) {
    const [address = '', ...names] = line.trim().split(/[ \t]+/);
    const isAddress = address === 'host-gateway' || isIP(address.replace(/^\[(.*)\]$/, '$1')) !== 0;
    ensure(
      isAddress && names.length > 0 && !/[\r\n]/.test(line),
      `ContainerSpec: Hosts[${i}] ${quoted(line)} must be an IP address followed by its names`,
    );
  }
  for (const [i, server] of (dnsConfig?.nameservers ?? []).entries()) {
    ensure(isIP(server), `ContainerSpec: DNSConfig.Nameservers[${i}] ${quoted(server)} is not an IP address`);
  }
  for (const [field, values] of Object.entries({ Search: dnsConfig?.search, Options: dnsConfig?.options })) {
    const position = values?.findIndex((value) => /[\r\n]/.test(value)) ?? -1;
    ensure(position < 0, `ContainerSpec: DNSConfig.${field}[${position}] contains a line break`);
  }
}

function checkKernelSettings({ capabilityAdd, capabilityDrop, ulimits, sysctls, oomScoreAdj }: ContainerSpec): void {
  for (const [field, names] of Object.entries({ CapabilityAdd: capabilityAdd, CapabilityDrop: capabilityDrop })) {
    const unknown = names.find((name) => !isCapability(name));
    ensure(unknown === undefined, `ContainerSpec: ${field} ${quoted(unknown ?? '')} is not a Linux capability`);
  }
  const size = (limit: number): number => (limit === -1 ? Number.POSITIVE_INFINITY : limit);
  for (const [i, { name, soft, hard }] of ulimits.entries()) {
    const field = `ContainerSpec: Ulimits[${i}]`;
    ensure(ULIMITS.has(name.toLowerCase()), `${field}.Name ${quoted(name)} is not one of ${[...ULIMITS].join(', ')}`);
    ensure(soft >= -1 && hard >= -1, `${field}: a limit cannot be negative, except -1 for none`);
    ensure(size(soft) <= size(hard), `${field}: the soft limit ${soft} is above the hard limit ${hard}`);
  }
  const [repeated] = firstClash(ulimits, ({ name }) => name.toLowerCase()) ?? [];
  ensure(!repeated, `ContainerSpec: Ulimits sets ${repeated?.name} twice`);
  ensure(!Object.hasOwn(sysctls, ''), 'ContainerSpec: Sysctls has an entry with no name');
  ensure(Math.abs(oomScoreAdj) <= 1000, `ContainerSpec: OomScoreAdj ${oomScoreAdj} must be between -1000 and 1000`);
}

function checkHealthcheck({ test, interval, timeout, startPeriod, startInterval, retries }: HealthConfig): void {
  const durations = { Interval: interval, Timeout: timeout, StartPeriod: startPeriod, StartInterval: startInterval };
  for (const [name, duration] of Object.entries(durations)) {
    const field = `ContainerSpec: ${name} in HealthConfig`;
    const tooShort = `${field} cannot be less than 1ms`;
    ensure(!duration || (duration.seconds >= 0 && duration.nanos >= 0), tooShort);
    const ms = checkDuration(field, duration);
    ensure(ms === 0 || ms >= 1, tooShort);
  }
  ensure(retries >= 0, 'ContainerSpec: Retries in HealthConfig cannot be negative');
  const [form] = test;
  ensure(
    form === undefined || form === 'NONE' || ((form === 'CMD' || form === 'CMD-SHELL') && test.length > 1),
    'ContainerSpec: Test in HealthConfig must be NONE, or CMD or CMD-SHELL followed by a command',
  );
}

function checkPrivileges({ seccomp, apparmor }: Privileges): void {
  if (apparmor)
    checkEnum('ContainerSpec: Privileges.AppArmor.Mode', apparmor.mode, Privileges_AppArmorOpts_AppArmorMode);
  if (!seccomp) return;
  const field = 'ContainerSpec: Privileges.Seccomp';
  checkEnum(`${field}.Mode`, seccomp.mode, Privileges_SeccompOpts_SeccompMode);
  if (seccomp.mode === Privileges_SeccompOpts_SeccompMode.CUSTOM) {
    ensure(isJsonObject(seccomp.profile.toString()), `${field}.Profile must be a JSON object in the mode custom`);
  } else {
    ensure(seccomp.profile.length === 0, `${field}.Profile is used only in the mode custom`);
  }
}

function isJsonObject(text: string): boolean {
  try {
    JSON.parse(text);
    return text.trimStart().startsWith('{');
  } catch {
    return false;
  }
}
