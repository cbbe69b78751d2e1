// Plain HTTP requests, as an SDK makes them.
import { request } from 'node:http';

/** Resolves once the headers are here. `to` is a socket's path. An object as `body` is sent as JSON. */
export function open(to, method, path, { body = undefined, headers = {} } = {}) {
  const data = body === undefined || typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body);
  const typed = { ...(data !== undefined && { 'content-type': 'application/json' }), ...headers };
  return new Promise<any>((resolve, reject) => {
    request({ socketPath: to, agent: false, method, path, headers: typed }, resolve)
      // An early answer can come while the body is still being written.
      .on('socket', (socket) => socket.on('error', reject))
      .on('error', reject)
      .end(data);
  });
}

/** Gives `{ status, headers, bytes, text, json }`. */
export async function call(to, method, path, options = {}) {
  const response = await open(to, method, path, options);
  const bytes = Buffer.concat(await response.toArray());
  const text = bytes.toString();
  let json;
  try {
    json = JSON.parse(text);
  } catch {
    // Logs, events and pings are not one JSON value.
  }
  return { status: response.statusCode, headers: response.headers, bytes, text, json };
}

/** A client for one socket and API version. */
export function httpApi(to, prefix = '') {
  const send = (method, path, body = undefined, headers = {}) => call(to, method, prefix + path, { body, headers });
  return {
    send,
    get: (path) => send('GET', path),
    post: (path, body = undefined, headers = {}) => send('POST', path, body, headers),
    delete: (path) => send('DELETE', path),
  };
}

/** The same, but its calls give the JSON of a good answer, and throw for any other. */
export function jsonApi(to, prefix = '') {
  const { send } = httpApi(to, prefix);
  const checked =
    (method) =>
    async (path, body = undefined) => {
      const { status, text, json } = await send(method, path, body);
      if (status >= 400) throw new Error(`${method} ${path}: ${status} ${text}`);
      return json;
    };
  return { send, get: checked('GET'), post: checked('POST'), delete: checked('DELETE') };
}

export const filters = (values) => `filters=${encodeURIComponent(JSON.stringify(values))}`;

export const jsonLines = (text) =>
  text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
