// The resolver settings that the Engine gives containers by default. Its API does not tell them.
import { isIP } from 'node:net';
import { resolve } from 'node:path';
import { readSmallFile } from '../small-files.js';
import type { ResolvConf } from './resolv-conf.js';

const PID_FILE = '/var/run/docker.pid';
const CONFIG_FILE = '/etc/docker/daemon.json';

function valuesOf(args: readonly string[], flag: string): string[] {
  return args.flatMap((arg, i) =>
    arg === flag ? (args[i + 1] ?? []) : arg.startsWith(`${flag}=`) ? arg.slice(flag.length + 1) : [],
  );
}

/** From dockerd's command line and the text of its daemon.json. */
export function parseEngineSettings(args: readonly string[], config: string): ResolvConf {
  let file: Record<string, unknown> | null = null;
  try {
    file = JSON.parse(config.trim());
  } catch {
    // No Engine starts with such a file, so the running one has not read it.
  }
  const setting = (flag: string, key: string): string[] =>
    [...valuesOf(args, flag), file?.[key]].flat().filter((value) => typeof value === 'string');
  return {
    servers: setting('--dns', 'dns').filter((address) => isIP(address)),
    search: setting('--dns-search', 'dns-search'),
    options: setting('--dns-opt', 'dns-opts'),
  };
}

export async function readEngineSettings(): Promise<ResolvConf> {
  const process = `/proc/${Number(readSmallFile(PID_FILE))}`;
  const args = readSmallFile(`${process}/cmdline`).split('\0');
  const config = valuesOf(args, '--config-file').at(-1) ?? CONFIG_FILE;
  return parseEngineSettings(args, readSmallFile(resolve(`${process}/cwd`, config)));
}
