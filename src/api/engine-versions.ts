// The settings that older Docker releases do not know. Their managers drop them, and their workers ignore them.
import type { ContainerSpec, Mount, TaskSpec } from './swarmkit.js';
import { Mount_Type } from './swarmkit.js';

export interface VersionedSetting {
  /** The field's name in Docker's API. */
  readonly name: string;
  /** The first Docker release that has it, as MAJOR.MINOR. */
  readonly since: string;
}

interface Rule extends VersionedSetting {
  isSet(task: TaskSpec): unknown;
}

const inTask = (name: string, since: string, isSet: Rule['isSet']): Rule => ({ name, since, isSet });

const inContainer = (name: string, since: string, isSet: (container: ContainerSpec) => unknown): Rule =>
  inTask(`ContainerSpec.${name}`, since, ({ container }) => container && isSet(container));

const inMount = (name: string, since: string, isSet: (mount: Mount) => unknown): Rule =>
  inContainer(`Mounts.${name}`, since, ({ mounts }) => mounts.some(isSet));

/** A value that asks for the default loses nothing when it is dropped, and so does not count. */
const RULES: readonly Rule[] = [
  inContainer('Sysctls', '19.03', ({ sysctls }) => Object.keys(sysctls).length),
  inContainer('CapabilityAdd', '20.10', ({ capabilityAdd }) => capabilityAdd.length),
  inContainer('CapabilityDrop', '20.10', ({ capabilityDrop }) => capabilityDrop.length),
  inContainer('Ulimits', '20.10', ({ ulimits }) => ulimits.length),
  inTask('Resources.Limits.Pids', '20.10', ({ container }) => container?.pidsLimit),
  inMount('Type=cluster', '23.0', ({ type }) => type === Mount_Type.CLUSTER),
  inMount('BindOptions.CreateMountpoint', '23.0', ({ bindOptions }) => bindOptions?.createmountpoint),
  inMount('BindOptions.ReadOnlyNonRecursive', '25.0', ({ bindOptions }) => bindOptions?.readonlynonrecursive),
  inMount('BindOptions.ReadOnlyForceRecursive', '25.0', ({ bindOptions }) => bindOptions?.readonlyforcerecursive),
  inContainer('Privileges.Seccomp', '25.0', ({ privileges }) => privileges?.seccomp?.mode),
  inContainer('Privileges.AppArmor', '25.0', ({ privileges }) => privileges?.apparmor?.mode),
  inContainer('Privileges.NoNewPrivileges', '25.0', ({ privileges }) => privileges?.noNewPrivileges),
  inContainer('Healthcheck.StartInterval', '25.0', ({ healthcheck }) => {
    return healthcheck?.startInterval?.seconds || healthcheck?.startInterval?.nanos;
  }),
  inMount('VolumeOptions.Subpath', '26.0', ({ volumeOptions }) => volumeOptions?.subpath),
  inMount('TmpfsOptions.Options', '27.0', ({ tmpfsOptions }) =>
    /\w/.test(tmpfsOptions?.options.replace('null', '') ?? ''),
  ),
  inContainer('OomScoreAdj', '27.0', ({ oomScoreAdj }) => oomScoreAdj),
  inTask('Resources.SwapBytes', '29.0', ({ resources }) => resources?.swapBytes !== undefined),
  inTask('Resources.MemorySwappiness', '29.0', ({ resources }) => resources?.memorySwappiness !== undefined),
];

/** The settings of this spec that a stock Docker of that version does not know. */
export function settingsUnknownTo(engineVersion: string | undefined, task: TaskSpec | undefined): VersionedSetting[] {
  const release = releaseOf(engineVersion);
  return task ? RULES.filter((rule) => releaseOf(rule.since) > release && rule.isSet(task)) : [];
}

/** A version that cannot be read counts as the oldest that Starling is tested with. */
const ASSUMED_RELEASE = 2010;

function releaseOf(version: string | undefined): number {
  const match = /^v?(\d+)\.(\d+)/.exec(version ?? '');
  return match ? Number(match[1]) * 100 + Number(match[2]) : ASSUMED_RELEASE;
}
