// What the Engine says about a container, and what that means for its task.
import { PortConfig, PortConfig_Protocol, PortConfig_PublishMode } from '../../../api/swarmkit.js';
import { exitError, type Observed, type Reading } from '../../executor.js';

/** Any part may be missing: this comes from another program. */
export interface Inspection {
  readonly Id?: string;
  /** Empty unless the Engine has SELinux on. */
  readonly MountLabel?: string;
  readonly Config?: {
    readonly Tty?: boolean;
    readonly StopSignal?: string;
    readonly Healthcheck?: { readonly Test?: readonly string[] };
    readonly Labels?: Readonly<Record<string, string>>;
  };
  readonly HostConfig?: { readonly NetworkMode?: string };
  readonly State?: {
    readonly Status?: string;
    readonly Running?: boolean;
    readonly OOMKilled?: boolean;
    readonly Pid?: number;
    readonly ExitCode?: number;
    readonly FinishedAt?: string;
    readonly Error?: string;
    readonly Health?: { readonly Status?: string; readonly Log?: readonly { readonly Output?: string }[] };
  };
  readonly NetworkSettings?: {
    readonly SandboxKey?: string;
    readonly Ports?: Readonly<Record<string, readonly { readonly HostPort?: string }[] | null>>;
    readonly Networks?: Readonly<Record<string, { readonly IPAddress?: string } | null>>;
  };
}

const MAX_CHECK_OUTPUT = 200;

/** Only numbers and strings get into a status, since one that cannot be encoded would end every session. */
export function observe({ Id, State, NetworkSettings }: Inspection): Observed {
  const ports = new Map<string, PortConfig>();
  for (const [name, bindings] of Object.entries(NetworkSettings?.Ports ?? {})) {
    const [target, protocolName] = name.split('/');
    const protocol = { udp: PortConfig_Protocol.UDP, sctp: PortConfig_Protocol.SCTP }[`${protocolName}`];
    for (const binding of Array.isArray(bindings) ? bindings : []) {
      const port = { targetPort: uint32(target), publishedPort: uint32(binding?.HostPort), protocol: int32(protocol) };
      // A port is listed once for IPv4 and once for IPv6.
      ports.set(
        `${name} ${port.publishedPort}`,
        PortConfig.fromPartial({ ...port, publishMode: PortConfig_PublishMode.HOST }),
      );
    }
  }
  return {
    container: { containerId: String(Id ?? ''), pid: int32(State?.Pid), exitCode: int32(State?.ExitCode) },
    portStatus: { ports: [...ports.values()] },
  };
}

function int32(value: unknown): number {
  return typeof value === 'number' || typeof value === 'string' ? Number(value) | 0 : 0;
}

const uint32 = (value: unknown): number => int32(value) >>> 0;

/** Also one that the image brings. */
export function hasHealthCheck({ Config }: Inspection): boolean {
  return (Config?.Healthcheck?.Test?.[0] ?? 'NONE') !== 'NONE';
}

/** Keeps the words that stock uses, which alerts match on. */
export function unhealthyReason({ State }: Inspection, withOutput = true): string {
  const output = !withOutput ? '' : String(State?.Health?.Log?.at(-1)?.Output ?? '').trim();
  return `dockerexec: unhealthy container${output && `: ${output.slice(0, MAX_CHECK_OUTPUT)}`}`;
}

/** Throws if a container that has stopped ended badly. */
export function checkExit({ State }: Inspection): void {
  const code = int32(State?.ExitCode);
  if (code === 0 && State?.Status === 'created') throw new Error('the Docker Engine has no record of its start');
  if (code !== 0) throw exitError(code, State?.OOMKilled ? 'out of memory' : State?.Error);
}

export interface Statistics {
  readonly cpu_stats?: { readonly cpu_usage?: { readonly total_usage?: number } };
  readonly memory_stats?: { readonly usage?: number; readonly stats?: Readonly<Record<string, number>> };
}

/** Memory is counted as `docker stats` does, without the cache that the kernel can drop. */
export function readingOf({ cpu_stats: cpu, memory_stats: memory }: Statistics): Reading | undefined {
  const cpuNanos = Number(cpu?.cpu_usage?.total_usage);
  const cache = memory?.stats?.total_inactive_file ?? memory?.stats?.inactive_file ?? 0;
  const memoryBytes = Math.max(0, Math.round((memory?.usage ?? 0) - cache));
  return cpuNanos > 0 && Number.isFinite(cpuNanos + memoryBytes) ? { cpuNanos, memoryBytes } : undefined;
}
