// Finds a Docker plugin by name, in the places and the order that the Engine looks.
import { readdir, readFile, stat } from 'node:fs/promises';
import { join, parse } from 'node:path';
import { errnoOf, failedPrecondition, invalidArgument, messageOf, notFound } from '../api/errors.js';

/** The Engine's answer to `GET /plugins/NAME/json`. */
export interface ManagedPlugin {
  readonly Id: string;
  readonly Enabled: boolean;
  readonly Config: { readonly Interface: { readonly Socket: string; readonly Types?: readonly string[] | null } };
}

export interface DiscoveryOptions {
  /** Resolves to undefined if the Engine has no such plugin. Absent where there is no Engine. */
  readonly inspectManaged?: ((name: string, signal: AbortSignal) => Promise<ManagedPlugin | undefined>) | undefined;
  readonly socketFolder?: string | undefined;
  readonly specFolders?: readonly string[] | undefined;
}

export interface PluginTls {
  readonly ca: Buffer | undefined;
  readonly cert: Buffer | undefined;
  readonly key: Buffer | undefined;
  readonly rejectUnauthorized: boolean;
}

export interface PluginLocation {
  readonly endpoint: { readonly socketPath: string } | { readonly host: string; readonly port: number };
  /** Present for an `https://` address. */
  readonly tls?: PluginTls;
  /** Known for a managed plugin. Any other is asked, in the handshake. */
  readonly capabilities?: readonly string[];
}

const SOCKET_FOLDER = '/run/docker/plugins';
const SPEC_FOLDERS = ['/etc/docker/plugins', '/usr/lib/docker/plugins'];
const FILE_NAME = /^\w[\w.-]{0,200}$/;
const REFERENCE = /^\w[\w.:@-]*(\/\w[\w.:@-]*)*$/;

function candidates(folder: string, name: string, extension: string): string[] {
  return [join(folder, name + extension), join(folder, name, name + extension)];
}

/** Editors on Windows write a byte order mark, and sometimes UTF-16. */
async function readText(path: string): Promise<string | undefined> {
  try {
    const bytes = await readFile(path);
    return new TextDecoder(bytes[0] === 0xff ? 'utf-16le' : bytes[0] === 0xfe ? 'utf-16be' : 'utf-8').decode(bytes);
  } catch (error) {
    if (errnoOf(error) === 'ENOENT' || errnoOf(error) === 'ENOTDIR') return undefined;
    throw error;
  }
}

/** The Engine reads JSON keys in any letter case. */
function field(object: unknown, name: string): unknown {
  return Object.entries(object ?? {}).find(([key]) => key.toLowerCase() === name.toLowerCase())?.[1] ?? undefined;
}

async function tlsFrom(config: unknown): Promise<PluginTls> {
  const [ca, cert, key] = await Promise.all(
    ['CAFile', 'CertFile', 'KeyFile'].map((name) => {
      const path = field(config, name) ?? '';
      if (typeof path !== 'string') throw new Error(`${name} must be a path`);
      return path === '' ? undefined : readFile(path);
    }),
  );
  if (!cert !== !key) throw new Error('CertFile and KeyFile go together');
  // As in the Engine, a TLSConfig that names no CA turns verification off, unless it says otherwise.
  const skip = field(config, 'InsecureSkipVerify') ?? (config !== undefined && !ca);
  if (typeof skip !== 'boolean') throw new Error('InsecureSkipVerify must be true or false');
  return { ca, cert, key, rejectUnauthorized: !skip };
}

async function locationOf(address: unknown, tlsConfig?: unknown): Promise<PluginLocation> {
  const text = typeof address === 'string' ? address.trim() : '';
  const socketPath = /^unix:\/\/(\/.+)$/.exec(text)?.[1];
  if (socketPath) return { endpoint: { socketPath } };
  const url = /^(tcp|https?):\/\/\S+$/i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  if (!url?.hostname) throw new Error('it must give one address: unix:///PATH, tcp://HOST:PORT or https://HOST:PORT');
  const secure = url.protocol === 'https:';
  if (!secure && ['CAFile', 'CertFile'].some((name) => field(tlsConfig, name))) {
    throw new Error('its TLSConfig takes effect only with an https:// address');
  }
  const endpoint = { host: url.hostname.replace(/^\[|\]$/g, ''), port: Number(url.port || (secure ? 443 : 80)) };
  return secure ? { endpoint, tls: await tlsFrom(tlsConfig) } : { endpoint };
}

async function fromFiles(name: string, options: DiscoveryOptions): Promise<PluginLocation | undefined> {
  for (const socketPath of candidates(options.socketFolder ?? SOCKET_FOLDER, name, '.sock')) {
    if ((await stat(socketPath).catch(() => undefined))?.isSocket()) return { endpoint: { socketPath } };
  }
  const folders = options.specFolders ?? SPEC_FOLDERS;
  for (const path of folders.flatMap((folder) => ['.spec', '.json'].flatMap((end) => candidates(folder, name, end)))) {
    try {
      const text = await readText(path);
      if (text === undefined) continue;
      if (path.endsWith('.spec')) return await locationOf(text);
      const spec: unknown = JSON.parse(text);
      return await locationOf(field(spec, 'Addr'), field(spec, 'TLSConfig'));
    } catch (error) {
      throw failedPrecondition(`plugin "${name}": cannot use ${path}: ${messageOf(error)}`);
    }
  }
  return undefined;
}

/** The plugins that have a socket or a file of their own. A folder that cannot be read holds none. */
export async function unmanagedNames(options: DiscoveryOptions): Promise<string[]> {
  const entriesOf = (folder: string): Promise<string[]> => readdir(folder).catch(() => []);
  const places = [
    { folder: options.socketFolder ?? SOCKET_FOLDER, endings: ['.sock'] },
    ...(options.specFolders ?? SPEC_FOLDERS).map((folder) => ({ folder, endings: ['.spec', '.json'] })),
  ];
  const names = new Set<string>();
  for (const { folder, endings } of places) {
    for (const entry of await entriesOf(folder)) {
      const { name, ext } = parse(entry);
      if (endings.includes(ext)) names.add(name);
      else if ((await entriesOf(join(folder, entry))).some((file) => endings.some((end) => file === entry + end))) {
        names.add(entry);
      }
    }
  }
  return [...names].filter((name) => FILE_NAME.test(name)).sort();
}

function fromEngine(
  name: string,
  { Id, Enabled, Config }: ManagedPlugin,
  socketFolder = SOCKET_FOLDER,
): PluginLocation {
  if (!Enabled) throw failedPrecondition(`plugin "${name}" found but disabled: run \`docker plugin enable ${name}\``);
  const capabilities = (Config.Interface.Types ?? []).map((type) => type.replace(/^docker\.|\/.*$/g, ''));
  return { endpoint: { socketPath: join(socketFolder, Id, Config.Interface.Socket) }, capabilities };
}

export async function discover(name: string, options: DiscoveryOptions, signal: AbortSignal): Promise<PluginLocation> {
  if (name.length > 512 || !REFERENCE.test(name)) {
    throw invalidArgument(`invalid plugin name ${JSON.stringify(name.slice(0, 100))}`);
  }
  let engineFailure = '';
  const managed = await options.inspectManaged?.(name, signal).catch((error) => {
    engineFailure = `, and the Engine cannot be asked: ${messageOf(error)}`;
  });
  if (managed) return fromEngine(name, managed, options.socketFolder);
  const location = FILE_NAME.test(name) ? await fromFiles(name, options) : undefined;
  if (!location) throw notFound(`plugin "${name}" not found${engineFailure}`);
  return location;
}
