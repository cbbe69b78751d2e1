// One JSON request to a plugin, and its answer.
import { request as plainRequest } from 'node:http';
import { request as secureRequest } from 'node:https';
import { ApiError, Code, errnoOf } from '../api/errors.js';
import type { PluginLocation } from './discovery.js';

const MEDIA_TYPE = 'application/vnd.docker.plugins.v1.2+json';
export const MAX_REPLY_BYTES = 8 * 1024 * 1024;
const MAX_QUOTED_LENGTH = 500;

/** The plugin answered with a status other than 200. */
export class PluginRefusal extends ApiError {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(Code.Unknown, message);
  }
}

/** Whether the plugin certainly did not receive the request, so that sending it again is safe. */
export function neverArrived(error: unknown): boolean {
  const codes = ['ENOENT', 'ECONNREFUSED', 'EAGAIN', 'EHOSTUNREACH', 'ENETUNREACH', 'EAI_AGAIN'];
  return codes.includes(errnoOf(error) ?? '');
}

/** Each request has a connection of its own: a kept one that the plugin has closed would fail a call that is not safe to repeat. */
function exchange({ endpoint, tls }: PluginLocation, method: string, body: string, signal: AbortSignal) {
  return new Promise<{ status: number; text: string }>((resolve, reject) => {
    const headers = { accept: MEDIA_TYPE, 'content-type': 'application/json' };
    const options = { ...endpoint, ...tls, method: 'POST', path: `/${method}`, headers, agent: false, signal };
    const request = (tls ? secureRequest : plainRequest)(options, (response) => {
      const chunks: Buffer[] = [];
      let size = 0;
      response.on('error', reject).on('data', (chunk: Buffer) => {
        chunks.push(chunk);
        size += chunk.length;
        if (size > MAX_REPLY_BYTES) request.destroy(new Error(`its answer is larger than ${MAX_REPLY_BYTES} bytes`));
      });
      response.on('end', () => resolve({ status: response.statusCode ?? 0, text: Buffer.concat(chunks).toString() }));
    });
    request.on('error', reject).end(body);
  });
}

function objectIn(text: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(text);
    return typeof value === 'object' && !Array.isArray(value) ? { ...value } : undefined;
  } catch {
    return undefined;
  }
}

export async function post(
  name: string,
  location: PluginLocation,
  method: string,
  body: string,
  signal: AbortSignal,
): Promise<object> {
  const { status, text } = await exchange(location, method, body, signal);
  const reply = objectIn(text);
  if (status !== 200) {
    // Of JSON only the error is quoted, since another field may hold a secret.
    const cause = String(reply ? reply.Err || reply.err || '' : text.trim()).slice(0, MAX_QUOTED_LENGTH);
    throw new PluginRefusal(status, `plugin "${name}": ${method}: ${cause || `HTTP ${status}`}`);
  }
  if (!reply) throw new Error('its answer is not a JSON object');
  return reply;
}
