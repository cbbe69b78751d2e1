// Root's shell on one host, and the way to its swarmd. Everything goes through one ssh connection.
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import type { Readable } from 'node:stream';
import { errnoOf, messageOf } from '../../api/errors.js';
import { shellQuote } from '../../model/shell.js';
import { onAbort } from '../../runtime/signals.js';
import { CliError, Exit } from '../errors.js';
import type { Environment } from '../io.js';
import { destinationText, type SshDestination, sshArguments } from '../ssh.js';

const MAX_OUTPUT_CHARACTERS = 256 * 1024;
const COMMAND_TIMEOUT_MS = 60_000;
const HEARTBEAT_MS = 15_000;
const SSH_FAILED = 255;
/** Ends whatever the login scripts have printed. */
export const MARK = '--starling--';

/**
 * Keeps the connection open and other swarmctls out, until its input ends or is silent for a minute. It is one line
 * with no backslash, so that any login shell passes it on unchanged.
 */
const HOLD = [
  'PATH=$PATH:/usr/bin:/bin; as=',
  `if [ "$(id -u)" != 0 ]; then as="sudo -n"; $as sh -c : || { echo ${MARK}no-sudo "$(id -un)"; exit; }; fi`,
  `$as flock -w 3 -E 75 /run/starling-swarmctl.lock sh -c "$0" "$SSH_CONNECTION $as"; [ $? != 75 ] || echo ${MARK}busy`,
].join('; ');
const HOLDING = `echo ${MARK}ready "$0"; while [ -n "$(timeout 60 head -c 1)" ]; do :; done`;

/** ssh would have asked something: a host key to accept, a passphrase or a password. */
export class NeedsPrompt extends CliError {}

export interface RunOptions {
  readonly timeoutMs?: number;
}

export function lastLines(text: string, count = 1): string {
  const lines = text.split(/[\r\n]+/).filter((line) => line.trim());
  return lines.slice(-count).join('\n');
}

function collect(stream: Readable): { text: string } {
  const output = { text: '' };
  stream.setEncoding('utf8').on('data', (chunk) => {
    output.text = `${output.text}${chunk}`.slice(-MAX_OUTPUT_CHARACTERS);
  });
  return output;
}

/** A script for `sh -s`. Its values are quoted here, and so never pass through the user's login shell. */
export function scriptText(script: string, values: Readonly<Record<string, string>>): string {
  const settings = Object.entries(values).map(([name, value]) => `${name}=${shellQuote(value)}\n`);
  const path = 'export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:$PATH LC_ALL=C';
  // The braces make the shell read all of it first, so a script that is cut off does nothing.
  return `{\nset -e\ncd /\n${path}\n${settings.join('')}echo ${MARK}\n${script}\n} </dev/null\n`;
}

export class Host {
  readonly name: string;
  /** Its own address that ssh came in on. */
  calledAddress = '';
  #asRoot: readonly string[] = [];

  /** With no destination it is this machine. `controlPath` is where the ssh processes share their connection. */
  constructor(
    readonly destination: SshDestination | undefined,
    private readonly controlPath: string,
    private readonly env: Environment,
    readonly signal: AbortSignal,
  ) {
    this.name = destination ? destinationText(destination) : 'this host';
  }

  /** Only with `prompts` may ssh ask the user anything. */
  logIn(prompts: boolean): Promise<void> {
    const options = ['-o', 'ControlMaster=yes', '-o', 'ControlPersist=no', ...(prompts ? [] : ['-o', 'BatchMode=yes'])];
    const child = this.#spawn(['sh', '-c', HOLD, HOLDING], options);
    const [stdout, stderr] = [collect(child.stdout), collect(child.stderr)];
    const heartbeat = setInterval(() => child.stdin.write('.'), HEARTBEAT_MS).unref();
    return new Promise((resolve, reject) => {
      child.stdout.on('data', () => {
        const [, word, detail = ''] = new RegExp(`${MARK}(\\S+) ?(.*)\\n`).exec(stdout.text) ?? [];
        if (word === 'ready') {
          this.#asRoot = detail.includes('sudo') ? ['sudo', '-n'] : [];
          this.calledAddress = detail.split(' ')[2] ?? '';
          resolve();
        } else if (word === 'busy') {
          const advice = 'another swarmctl is working on this host, or this one was given it under two names';
          reject(new CliError(advice, Exit.Conflict));
        } else if (word === 'no-sudo') {
          const advice = `log in as root, or put "${detail} ALL=(ALL) NOPASSWD: ALL" in a file under /etc/sudoers.d`;
          reject(new CliError(`the user ${detail} cannot use sudo without a password: ${advice}`, Exit.Denied));
        }
      });
      child.on('error', (error) =>
        reject(new CliError(errnoOf(error) === 'ENOENT' ? 'there is no ssh on the PATH' : messageOf(error))),
      );
      child.on('close', (code) => {
        clearInterval(heartbeat);
        const asks = code === SSH_FAILED && /Host key verification failed|Permission denied/.test(stderr.text);
        const why = `cannot log in: ${lastLines(stderr.text) || `ssh ended with code ${code}`}`;
        reject(asks ? new NeedsPrompt(why, Exit.Denied) : new CliError(why, Exit.Unavailable));
      });
    });
  }

  /** Starts a command as root. Its words must be ours, and not a user's: see `run`. */
  start(command: readonly string[]): ChildProcessWithoutNullStreams {
    return this.#spawn([...this.#asRoot, ...command], ['-o', 'ControlMaster=no', '-o', 'BatchMode=yes']);
  }

  /** Runs a script as root, with `values` as its variables, and gives its output. */
  async run(script: string, values: Readonly<Record<string, string>> = {}, options: RunOptions = {}): Promise<string> {
    const child = this.start(['sh', '-s']);
    child.stdin.end(scriptText(script, values));
    const output = await finish(child, options.timeoutMs ?? COMMAND_TIMEOUT_MS);
    return output.slice(output.indexOf(MARK) + MARK.length).trim();
  }

  async write(path: string, data: Readable, timeoutMs: number): Promise<void> {
    const child = this.start(['dd', `of=${path}`, 'bs=64k', 'status=none']);
    data.on('error', () => child.stdin.end()).pipe(child.stdin);
    await finish(child, timeoutMs).finally(() => data.destroy());
  }

  #spawn(command: readonly string[], options: readonly string[]): ChildProcessWithoutNullStreams {
    // The user's own forwardings and commands belong to their sessions, and would clash with those.
    const plain = ['-o', 'ClearAllForwardings=yes', '-o', 'RemoteCommand=none'];
    const shared = ['-S', this.controlPath.replaceAll('%', '%%'), ...plain, ...options];
    const [program = '', ...args] = this.destination
      ? ['ssh', ...sshArguments(this.destination, command, shared)]
      : command;
    const child = spawn(program, args, { env: this.env });
    child.stdin.on('error', () => {});
    const withdraw = onAbort(this.signal, () => stop(child));
    return child.on('error', () => {}).on('close', withdraw);
  }
}

/** The shared connection holds a session's pipes too, so a signal alone would not close them. */
export function stop(child: ChildProcessWithoutNullStreams): void {
  child.kill();
  for (const stream of [child.stdin, child.stdout, child.stderr]) stream.destroy();
}

function finish(child: ChildProcessWithoutNullStreams, timeoutMs: number): Promise<string> {
  const [stdout, stderr] = [collect(child.stdout), collect(child.stderr)];
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      reject(new CliError(`the host did not finish within ${timeoutMs / 1000} s`));
      stop(child);
    }, timeoutMs);
    child.on('error', reject).on('close', (code) => {
      clearTimeout(timer);
      const said = lastLines(stderr.text, 12);
      if (code === 0) resolve(stdout.text);
      else if (code === SSH_FAILED) reject(new CliError(`lost the connection. ${said}`.trim(), Exit.Unavailable));
      else reject(new CliError(said || `a command ended with code ${code}`));
    });
  });
}
