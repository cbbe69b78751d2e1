// A request's path, read as the Engine reads it, so that the two never disagree about which route is meant.
import { posix } from 'node:path';
import { invalidArgument } from '../../api/errors.js';
import { type ApiVersion, formatVersion, NEWEST_API, OLDEST_API, parseVersion } from '../convert/version.js';

export interface Target {
  /** Decoded, without the version. */
  readonly path: string;
  /** With its `?`, or empty. */
  readonly search: string;
  /** As the client wrote it, if it named one. */
  readonly versionText: string | undefined;
}

export function parseTarget(url: string): Target {
  const [, encoded = '', search = ''] = /^(?:https?:\/\/[^/?]*)?([^?]*)(.*)$/s.exec(url) ?? [];
  let decoded: string;
  try {
    decoded = decodeURIComponent(encoded);
  } catch {
    throw invalidArgument('the request path has a malformed % escape');
  }
  const clean = posix.normalize(`/${decoded}`);
  const [, versionText, path = clean] = /^\/v([\d.]+)(\/.*)$/s.exec(clean) ?? [];
  return { path, search, versionText };
}

/** What the Engine is sent: the very path that was routed and authorised. */
export function formatTarget({ path, search }: Target, versionText: string | undefined): string {
  return `${versionText ? `/v${versionText}` : ''}${encodeURI(path).replace(/[?#]/g, encodeURIComponent)}${search}`;
}

export function negotiate({ versionText }: Target): ApiVersion {
  const version = versionText === undefined ? NEWEST_API : parseVersion(versionText);
  if (version > NEWEST_API) {
    throw invalidArgument(
      `client version ${versionText} is too new. Maximum supported API version is ${formatVersion(NEWEST_API)}`,
    );
  }
  if (version < OLDEST_API) {
    throw invalidArgument(
      `client version ${versionText} is too old. Minimum supported API version is ${formatVersion(OLDEST_API)}, please upgrade your client to a newer version`,
    );
  }
  return version;
}
