import { readdirSync } from 'node:fs';
import type { Server } from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { ReflectionService } from '@grpc/reflection';
import { packagePath } from '../runtime/package.js';

type Handlers = Record<string, (call: unknown) => void>;

function loadHandlers(): Map<string, Handlers> {
  const folder = packagePath('proto');
  const files = readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter((name) => name.endsWith('.proto'));
  const handlers = new Map<string, Handlers>();
  new ReflectionService(loadSync(files, { includeDirs: [folder], keepCase: true })).addToServer({
    addService: (service, implementation) =>
      handlers.set(String(service.ServerReflectionInfo?.path), implementation as Handlers),
  });
  return handlers;
}

/** Lets tools such as grpcurl list and call the API. Parsing proto/ is slow, so it waits for the first of them. */
export function addReflection(server: Server): void {
  let handlers: Map<string, Handlers> | undefined;
  new ReflectionService({}).addToServer({
    addService: (service) =>
      server.addService(service, {
        ServerReflectionInfo(call: unknown) {
          handlers ??= loadHandlers();
          handlers.get(String(service.ServerReflectionInfo?.path))?.ServerReflectionInfo?.(call);
        },
      }),
  });
}
