// Lets tools such as grpcurl list and call the API. Its libraries and proto/ are loaded for the first of them.
import { EventEmitter } from 'node:events';
import { readdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { MethodDefinition } from '@grpc/grpc-js';
import { packagePath } from '../runtime/package.js';
import type { Invoke, Method } from './local.js';

export const REFLECTION_METHODS: ReadonlyMap<string, Method> = new Map(
  ['v1', 'v1alpha'].map((version) => {
    const path = `/grpc.reflection.${version}.ServerReflection/ServerReflectionInfo`;
    return [path, { path, requestStream: true, responseStream: true, raw: true } as Method];
  }),
);

interface Reflector extends MethodDefinition<unknown, unknown> {
  /** It answers each request at once. */
  handle(stream: EventEmitter & { write(response: unknown): void }): void;
}

let reflectors: Map<string, Reflector> | undefined;

function loadReflectors(): Map<string, Reflector> {
  const require = createRequire(import.meta.url);
  const { loadSync } = require('@grpc/proto-loader') as typeof import('@grpc/proto-loader');
  const { ReflectionService } = require('@grpc/reflection') as typeof import('@grpc/reflection');
  const folder = packagePath('proto');
  const files = readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter((name) => name.endsWith('.proto'));
  const loaded = new Map<string, Reflector>();
  new ReflectionService(loadSync(files, { includeDirs: [folder], keepCase: true })).addToServer({
    addService({ ServerReflectionInfo: method }, { ServerReflectionInfo: handle }) {
      if (method) loaded.set(method.path, { ...method, handle: handle as Reflector['handle'] });
    },
  });
  return loaded;
}

async function* reflect(path: string, requests: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  reflectors ??= loadReflectors();
  const { handle, requestDeserialize, responseSerialize } = reflectors.get(path) as Reflector;
  const responses: unknown[] = [];
  const stream = Object.assign(new EventEmitter(), { write: (response: unknown) => responses.push(response) });
  handle(stream);
  for await (const request of requests) {
    stream.emit('data', requestDeserialize(request));
    for (const response of responses.splice(0)) yield responseSerialize(response);
  }
}

export function withReflection(next: Invoke): Invoke {
  return (method, input, call) =>
    REFLECTION_METHODS.has(method.path)
      ? reflect(method.path, input as AsyncIterable<Buffer>)
      : next(method, input, call);
}
