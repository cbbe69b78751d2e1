// The protobuf types and gRPC methods of docker.swarmkit.v1, read from proto/ by a library that the product does not use.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import protobuf from 'protobufjs';

const PACKAGE = 'docker.swarmkit.v1';
const FOLDER = PACKAGE.replaceAll('.', '/');
const PROTO = fileURLToPath(new URL('../../../proto', import.meta.url));

const root = new protobuf.Root();
root.resolvePath = (_, file) => join(PROTO, file);
root
  .loadSync(
    readdirSync(join(PROTO, FOLDER)).map((name) => `${FOLDER}/${name}`),
    { keepCase: true },
  )
  .resolveAll();

export const enumOf = (name) => root.lookupEnum(`.${PACKAGE}.${name}`).values;
export const TaskState = enumOf('TaskState');

/** 'Control/ListTasks' => the path, encoder and decoder that grpc-js asks for. */
export const methods = new Map(
  root
    .lookup(PACKAGE)
    .nestedArray.flatMap((service) => service.methodsArray ?? [])
    .map(({ parent, name, resolvedRequestType: request, resolvedResponseType: response }) => [
      `${parent.name}/${name}`,
      [
        `/${PACKAGE}.${parent.name}/${name}`,
        (value) => request.encode(request.fromObject(value)).finish(),
        (bytes) => response.decode(bytes),
      ],
    ]),
);
