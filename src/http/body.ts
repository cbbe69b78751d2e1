// Reads a request's body, within a limit on its size and its time.
import type { IncomingHttpHeaders } from 'node:http';
import type { Readable } from 'node:stream';
import type { Clock } from '../runtime/clock.js';
import { HttpError } from './errors.js';

export const MAX_BODY_BYTES = 4 * 1024 * 1024;
export const BODY_TIMEOUT_MS = 60_000;

const tooLarge = (): HttpError =>
  new HttpError(413, `the request body is too large: the limit is ${MAX_BODY_BYTES / 2 ** 20} MiB`);

export function isJson(headers: { readonly 'content-type'?: unknown }): boolean {
  return /^application\/json\s*(;|$)/i.test(String(headers['content-type']));
}

export function hasBody(headers: IncomingHttpHeaders): boolean {
  return Number(headers['content-length']) > 0 || headers['transfer-encoding'] !== undefined;
}

/**
 * Reads to the end of the source, or until the announced length has come. On a taken-over connection, the result may
 * hold bytes that follow the body.
 */
export function readBody(clock: Clock, source: Readable, headers: IncomingHttpHeaders): Promise<Buffer> {
  if (!hasBody(headers)) return Promise.resolve(Buffer.alloc(0));
  const announced = Number(headers['content-length']);
  if (announced > MAX_BODY_BYTES) return Promise.reject(tooLarge());
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    const finish = (error?: Error): void => {
      timer.cancel();
      source.off('data', take).off('end', finish).off('close', cut).pause();
      if (error) reject(error);
      else resolve(Buffer.concat(chunks));
    };
    const cut = (): void => finish(new HttpError(400, 'the connection closed before the end of the request body'));
    const take = (chunk: Buffer): void => {
      chunks.push(chunk);
      size += chunk.length;
      if (size >= announced) finish();
      else if (size > MAX_BODY_BYTES) finish(tooLarge());
    };
    const timer = clock.after(BODY_TIMEOUT_MS, () =>
      finish(new HttpError(408, `the request body did not arrive within ${BODY_TIMEOUT_MS / 1000} s`)),
    );
    source.on('data', take).on('end', finish).on('close', cut);
  });
}
