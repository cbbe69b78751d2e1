// The settings that shape a new cluster's CA.
import { readFileSync } from 'node:fs';
import { errnoOf, invalidArgument, messageOf } from '../../api/errors.js';
import { CAConfig, ExternalCA } from '../../api/swarmkit.js';
import { parseDuration, toDuration } from '../../api/time.js';
import type { Config } from './settings.js';

function read(setting: string, path: string | undefined): Buffer | undefined {
  try {
    const bytes = path ? readFileSync(path) : undefined;
    if (bytes?.length === 0) throw new Error('it is empty');
    return bytes;
  } catch (error) {
    const cause = errnoOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error);
    throw invalidArgument(`--${setting}: cannot read ${path}: ${cause}`);
  }
}

/** Docker's notation. */
export function parseExternalCa(text: string): { url: string; cacert: string | undefined } {
  const fields = new Map(
    text.split(',').map((field) => {
      const [, key = '', value = ''] = /^\s*(protocol|url|cacert)=(.*?)\s*$/i.exec(field) ?? [];
      return [key.toLowerCase(), value];
    }),
  );
  const url = fields.get('url');
  if (!url || fields.has('') || fields.get('protocol')?.toLowerCase() !== 'cfssl') {
    throw new Error('expected protocol=cfssl,url=URL,cacert=FILE');
  }
  return { url, cacert: fields.get('cacert') };
}

/** Reads the files that the settings name. They are needed only when a cluster is founded. */
export function caConfigOf(config: Config): CAConfig {
  const expiryMs = parseDuration(config['cert-expiry'] ?? '');
  return CAConfig.create({
    nodeCertExpiry: expiryMs === undefined ? undefined : toDuration(expiryMs),
    signingCaCert: read('ca-cert', config['ca-cert']),
    signingCaKey: read('ca-key', config['ca-key']),
    externalCas: config['external-ca']
      .map(parseExternalCa)
      .map(({ url, cacert }) => ExternalCA.create({ url, caCert: read('external-ca', cacert) })),
  });
}
