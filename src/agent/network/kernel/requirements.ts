// Finds out whether this host can carry overlay networks, and if not, names what it lacks.
import { access, constants } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../../../api/errors.js';
import { onHost, TOOL_ENV } from './commands.js';

/** Each program, with its Debian package. */
const TOOLS = {
  ip: 'iproute2',
  bridge: 'iproute2',
  nft: 'nftables',
  iptables: 'iptables',
  conntrack: 'conntrack',
  sysctl: 'procps',
  nsenter: 'util-linux',
  unshare: 'util-linux',
  setpriv: 'util-linux',
};

const NAT_TRIAL = `table inet trial {
  chain trial {
    type nat hook prerouting priority 0
    fib daddr type local meta mark set numgen random mod 2 dnat ip to 192.0.2.1
  }
}`;

/** Each is tried in a namespace of its own, which ends with the command. */
const TRIALS: readonly (readonly [lack: string, command: readonly string[]])[] = [
  ['swarmd may not make network namespaces', ['ip', 'link', 'show']],
  ['the kernel lacks VXLAN', ['ip', 'link', 'add', 'trial', 'type', 'vxlan', 'id', '1', 'dstport', '4789']],
  ['the kernel lacks NAT with nftables', ['nft', NAT_TRIAL]],
];

export async function isInstalled(program: string, path = TOOL_ENV.PATH): Promise<boolean> {
  const tries = path.split(':').map((folder) => access(join(folder, program), constants.X_OK));
  return Promise.any(tries).then(
    () => true,
    () => false,
  );
}

export async function missingTools(path = TOOL_ENV.PATH): Promise<string | undefined> {
  const missing: string[] = [];
  for (const [program, debian] of Object.entries(TOOLS)) {
    if (!(await isInstalled(program, path))) missing.push(`${program} (package ${debian})`);
  }
  return missing.length > 0 ? `install ${missing.join(', ')}, and restart swarmd` : undefined;
}

export async function whatIsMissing(): Promise<string | undefined> {
  if (process.platform !== 'linux') return 'they need Linux';
  if (process.getuid?.() !== 0) return 'swarmd does not run as root';
  const tools = await missingTools();
  if (tools) return tools;
  const failures = await Promise.all(
    TRIALS.map(([lack, command]) =>
      onHost.run(['unshare', '--net', ...command]).then(
        () => undefined,
        (error: unknown) => `${lack} (${messageOf(error)})`,
      ),
    ),
  );
  return failures.find(Boolean);
}
