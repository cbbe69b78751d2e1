// A container's settings: the few that are refused, and those that are stored with a warning.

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
import { checkFileReferences, fileWarnings } from './files.js';
import { isCapability, isSignal, ULIMITS } from './linux-names.js';
import { checkMounts, isAbsolute, mountWarnings } from './mounts.js';
import { fatal, ignored } from './problems.js';

const MAX_HOSTNAME_LENGTH = 64;

/** `expanded` is the same spec with its templates filled in for a sample task. */
export function checkContainer(container: ContainerSpec, expanded: ContainerSpec): void {
  checkFileReferences(container);
  checkImage(container.image);
  checkMounts(expanded.mounts);
  checkRanges(container);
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

function checkRanges({ stopGracePeriod, isolation, ulimits, oomScoreAdj }: ContainerSpec): void {
  checkDuration('ContainerSpec: StopGracePeriod', stopGracePeriod);
  checkEnum('ContainerSpec: Isolation', isolation, ContainerSpec_Isolation);
  for (const [i, { soft, hard }] of ulimits.entries())
    ensure(soft >= -1 && hard >= -1, `ContainerSpec: Ulimits[${i}]: a limit cannot be negative, except -1 for none`);
  ensure(Math.abs(oomScoreAdj) <= 1000, `ContainerSpec: OomScoreAdj ${oomScoreAdj} must be between -1000 and 1000`);
}

function checkHealthcheck({ interval, timeout, startPeriod, startInterval, retries }: HealthConfig): void {
  const durations = { Interval: interval, Timeout: timeout, StartPeriod: startPeriod, StartInterval: startInterval };
  for (const [name, duration] of Object.entries(durations)) {
    const field = `ContainerSpec: ${name} in HealthConfig`;
    const tooShort = `${field} cannot be less than 1ms`;
    ensure(!duration || (duration.seconds >= 0 && duration.nanos >= 0), tooShort);
    const ms = checkDuration(field, duration);
    ensure(ms === 0 || ms >= 1, tooShort);
  }
  ensure(retries >= 0, 'ContainerSpec: Retries in HealthConfig cannot be negative');
}

function checkPrivileges({ seccomp, apparmor }: Privileges): void {
  if (apparmor)
    checkEnum('ContainerSpec: Privileges.AppArmor.Mode', apparmor.mode, Privileges_AppArmorOpts_AppArmorMode);
  if (seccomp) checkEnum('ContainerSpec: Privileges.Seccomp.Mode', seccomp.mode, Privileges_SeccompOpts_SeccompMode);
}

/** Text that would not stay text on a node, which therefore rejects the task. It may be a password, so none is shown. */
export function* unsafeText({ command, args, env, dnsConfig, privileges }: ContainerSpec): Generator<string> {
  for (const [field, values] of Object.entries({ Command: command, Args: args, Env: env })) {
    const position = values.findIndex((value) => value.includes('\0'));
    if (position >= 0) yield `${field}[${position}] contains a NUL character`;
  }
  const { nameservers = [], search = [], options = [] } = dnsConfig ?? {};
  for (const [field, values] of Object.entries({ Nameservers: nameservers, Search: search, Options: options })) {
    const position = values.findIndex((value) => /[\r\n]/.test(value));
    if (position >= 0) yield `DNSConfig.${field}[${position}] contains a line break`;
  }
  const { mode, profile } = privileges?.seccomp ?? {};
  if (mode === Privileges_SeccompOpts_SeccompMode.CUSTOM && profile?.length && !isJsonObject(profile.toString()))
    yield 'Privileges.Seccomp.Profile is not a JSON object';
}

export function* containerWarnings(container: ContainerSpec, expanded: ContainerSpec): Generator<string> {
  for (const problem of unsafeText(container)) yield fatal(problem);
  yield* fileWarnings(container);
  yield* mountWarnings(expanded.mounts);
  yield* processWarnings(container);
  yield* nameWarnings(container);
  yield* kernelWarnings(container);
}

function* processWarnings({ env, dir, stopSignal, healthcheck }: ContainerSpec): Generator<string> {
  const nameless = env.findIndex((entry) => entry === '' || entry.startsWith('='));
  if (nameless >= 0) yield fatal(`Env[${nameless}] has no name`);
  if (dir && !isAbsolute(dir)) yield fatal(`Dir ${quoted(dir)} is not an absolute path`);
  if (stopSignal && !isSignal(stopSignal)) yield fatal(`StopSignal ${quoted(stopSignal)} is not a signal`);
  const [form = 'NONE', ...command] = healthcheck?.test ?? [];
  if (!['NONE', 'CMD', 'CMD-SHELL'].includes(form))
    yield ignored('Healthcheck.Test does not start with NONE, CMD or CMD-SHELL');
  else if (form !== 'NONE' && command.length === 0) yield fatal(`Healthcheck.Test has no command after ${form}`);
}

function* nameWarnings({ hostname, hosts, dnsConfig }: ContainerSpec): Generator<string> {
  if (!hostname.includes('{{') && Buffer.byteLength(hostname) > MAX_HOSTNAME_LENGTH)
    yield fatal(`Hostname is longer than ${MAX_HOSTNAME_LENGTH} characters`);
  for (const [i, line] of hosts.entries()) {
    const [address = '', ...names] = line.trim().split(/\s+/);
    const problem = `Hosts[${i}] ${quoted(line)} is not an IP address followed by its names`;
    if (names.length === 0) yield ignored(problem);
    else if (address !== 'host-gateway' && !isIP(address.replace(/^\[(.*)\]$/, '$1'))) yield fatal(problem);
    else if (/[\r\n]/.test(line.trim())) yield ignored(`a line break in Hosts[${i}] counts as a space`);
  }
  for (const [i, server] of (dnsConfig?.nameservers ?? []).entries()) {
    if (!isIP(server))
      yield `DNSConfig.Nameservers[${i}] ${quoted(server)} is not an IP address, so an Engine ignores it or refuses the task`;
  }
}

function* kernelWarnings(container: ContainerSpec): Generator<string> {
  const { capabilityAdd, capabilityDrop, ulimits, sysctls, privileges } = container;
  for (const [field, names] of Object.entries({ CapabilityAdd: capabilityAdd, CapabilityDrop: capabilityDrop }))
    for (const name of names)
      if (!isCapability(name)) yield fatal(`${field} ${quoted(name)} is not a Linux capability`);
  const size = (limit: number): number => (limit === -1 ? Number.POSITIVE_INFINITY : limit);
  for (const [i, { name, soft, hard }] of ulimits.entries()) {
    if (!ULIMITS.has(name.toLowerCase()))
      yield fatal(`Ulimits[${i}].Name ${quoted(name)} is not one of ${[...ULIMITS].join(', ')}`);
    if (size(soft) > size(hard)) yield fatal(`Ulimits[${i}]: the soft limit ${soft} is above the hard limit ${hard}`);
  }
  const [repeated] = firstClash(ulimits, ({ name }) => name.toLowerCase()) ?? [];
  if (repeated) yield `Ulimits sets ${quoted(repeated.name)} twice, so only one of them can hold`;
  if (Object.hasOwn(sysctls, '')) yield fatal('Sysctls has an entry with no name');
  const seccomp = privileges?.seccomp;
  const custom = seccomp?.mode === Privileges_SeccompOpts_SeccompMode.CUSTOM;
  if (custom && seccomp.profile.length === 0) yield ignored('the seccomp mode custom has no profile');
  if (!custom && seccomp?.profile.length) yield ignored('Privileges.Seccomp.Profile is set outside the mode custom');
}

function isJsonObject(text: string): boolean {
  try {
    JSON.parse(text);
    return text.trimStart().startsWith('{');
  } catch {
    return false;
  }
}
