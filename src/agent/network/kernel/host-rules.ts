// Keeps our rules on the host in place, also after a firewall has been reloaded.
import { type ChildProcess, spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import type { Runtime } from '../../../runtime/runtime.js';
import { onAbort } from '../../../runtime/signals.js';
import type { Directory } from '../directory.js';
import { Reconciler } from '../reconciler.js';
import { onHost, TOOL_ENV } from './commands.js';
import { type HostState, hostStateOf, hostTable, udpPortsOf } from './host-table.js';
import { DROP_TABLE, MESH_LINK, TABLE } from './names.js';

const ACCEPTS = ['-i', '-o'].map((way) => `${way} ${MESH_LINK.outer} -j ACCEPT`);
const iptables = (line: string): Promise<string> => onHost.run(['iptables', '--wait', ...line.split(' ')]);
const listTable = (): Promise<string> => onHost.run(['nft', `list table ${TABLE}`]).catch(() => '');

/**
 * Docker may set FORWARD's policy to DROP, which no accept in our own table can undo. Ours go after the
 * administrator's rules in DOCKER-USER. Where FORWARD does not lead there, as after a flush, they go in FORWARD.
 */
async function setAccepts(wanted: boolean): Promise<void> {
  const rules = (await iptables('--list-rules')).split('\n');
  const viaDocker = rules.includes('-A FORWARD -j DOCKER-USER');
  const home = viaDocker ? 'DOCKER-USER' : rules.includes('-P FORWARD DROP') ? 'FORWARD' : undefined;
  for (const chain of ['DOCKER-USER', 'FORWARD']) {
    const end = rules.filter((rule) => rule.startsWith(`-A ${chain} `)).indexOf(`-A ${chain} -j RETURN`);
    for (const accept of ACCEPTS) {
      const [needed, present] = [wanted && chain === home, rules.includes(`-A ${chain} ${accept}`)];
      if (needed && !present) await iptables(end < 0 ? `-A ${chain} ${accept}` : `-I ${chain} ${end + 1} ${accept}`);
      if (!needed && present) await iptables(`-D ${chain} ${accept}`);
    }
  }
}

export class HostRules {
  readonly #reconciler: Reconciler;
  /** Absent until the first run. */
  #written: { readonly state: HostState | undefined; readonly script: string; readonly listing: string } | undefined;
  #suspect = false;
  #monitor: ChildProcess | undefined;

  constructor(
    runtime: Runtime,
    private readonly signal: AbortSignal,
    private readonly directory: Directory,
  ) {
    this.#reconciler = new Reconciler(runtime, signal, "set the host's firewall rules", () => this.#reconcile());
    onAbort(signal, () => this.#watch(false));
  }

  sync(): Promise<void> {
    return this.#reconciler.request();
  }

  /** Like `sync`, but looks at what is really there. */
  repair(): Promise<void> {
    this.#suspect = true;
    return this.sync();
  }

  idle(): Promise<void> {
    return this.#reconciler.idle();
  }

  async #reconcile(): Promise<void> {
    const state = hostStateOf(this.directory);
    const script = state ? hostTable(state) : '';
    const before = this.#written;
    const suspect = this.#suspect || !before;
    this.#suspect = false;
    this.#watch(state !== undefined);
    try {
      const found = suspect ? await listTable() : before.listing;
      const intact = before ? before.script === script && before.listing === found : !script && !found;
      if (!intact) await onHost.batch('nft', [...DROP_TABLE, script]);
      if (suspect || before.state?.mesh !== state?.mesh) await setAccepts(state?.mesh ?? false);
      // A table that was there when we started had the same ports, as far as anyone can tell.
      if (!intact) await this.#forgetFlows(found ? (before ? before.state : state) : undefined, state);
      this.#written = { state, script, listing: intact ? found : await listTable() };
    } catch (error) {
      this.#suspect = true;
      throw error;
    }
  }

  /** NAT is decided by a flow's first packet, and a busy UDP flow never has another first. */
  async #forgetFlows(before: HostState | undefined, after: HostState | undefined): Promise<void> {
    const [old, current] = [udpPortsOf(before), udpPortsOf(after)];
    for (const port of new Set([...old, ...current])) {
      if (old.has(port) && current.has(port)) continue;
      const ours = old.has(port) ? ['--reply-src', MESH_LINK.innerAddress] : [];
      // It fails if there are none.
      await onHost.run(['conntrack', '--delete', '--proto', 'udp', '--orig-port-dst', port, ...ours]).catch(() => {});
    }
  }

  /** The monitor also reports our own changes. Those cost one look at the table, and no more. */
  #watch(wanted: boolean): void {
    if (!wanted || this.signal.aborted) {
      this.#monitor?.kill();
      this.#monitor = undefined;
    } else if (!this.#monitor) {
      const command = ['--pdeathsig', 'KILL', 'nft', 'monitor'];
      const monitor = spawn('setpriv', command, { env: TOOL_ENV, stdio: ['ignore', 'pipe', 'ignore'] });
      const ended = (): void => {
        if (this.#monitor === monitor) this.#monitor = undefined;
      };
      this.#monitor = monitor.on('error', ended).on('exit', ended);
      createInterface(monitor.stdout).on('line', (line) => {
        if (/^delete .*\b(starling|DOCKER-USER)\b|^(add|delete) chain ip filter FORWARD/.test(line)) void this.repair();
      });
    }
  }
}
