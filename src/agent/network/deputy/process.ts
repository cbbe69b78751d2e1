// The name server's hold on the deputy: a child that runs only while swarmd is down.
import { type ChildProcess, fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { PROTOCOL_VERSION, type Watch, type ZoneUpdate } from '../dns/protocol.js';
import type { HostStatus } from '../probes/datagrams.js';

const PROGRAM = fileURLToPath(new URL('main.js', import.meta.url));
/** A swarmd that is only restarting is back sooner, and is not slowed by another program's start. */
const START_AFTER_MS = 3000;
const LOOK_MS = 100;

export type Amendment = Pick<ZoneUpdate, 'id' | 'records'>;

export class DeputyProcess {
  #timer: NodeJS.Timeout | undefined;
  #child: ChildProcess | undefined;

  constructor(
    private readonly hostStatus: () => HostStatus,
    private readonly amend: (amendment: Amendment) => void,
  ) {}

  startSoon({ nodeId, directoryFile }: Watch): void {
    this.stop();
    this.#timer = setTimeout(() => this.#start([`${PROTOCOL_VERSION}`, nodeId, directoryFile]), START_AFTER_MS);
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#child?.removeAllListeners('message').kill('SIGKILL');
    this.#child = undefined;
  }

  #start(args: readonly string[]): void {
    const child = fork(PROGRAM, args, { execArgv: [], stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
    this.#child = child.on('error', () => {}).on('message', (amendment: Amendment) => this.amend(amendment));
    let told = '';
    const look = (): void => {
      if (!child.connected) return;
      const hostStatus = this.hostStatus();
      if (JSON.stringify(hostStatus) !== told) child.send(hostStatus, () => {});
      told = JSON.stringify(hostStatus);
      this.#timer = setTimeout(look, LOOK_MS);
    };
    look();
  }
}
