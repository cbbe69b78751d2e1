// The protobuf types and gRPC methods of docker.swarmkit.v1, read from proto/ by a library that the product does not use.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import protobuf from 'protobufjs';

const PACKAGE = 'docker.swarmkit.v1';
const FOLDER = PACKAGE.replaceAll('.', '/');
const PROTO = fileURLToPath(new URL('../../../proto', import.meta.url));

// Plain numbers, where the library would make an object of each 64-bit one.
protobuf.util.Long = undefined;
protobuf.configure();

const root = new protobuf.Root();
root.resolvePath = (_, file) => join(PROTO, file);
root.loadSync(
  readdirSync(join(PROTO, FOLDER)).map((name) => `${FOLDER}/${name}`),
  { keepCase: true },
);

/** Tasks come by the thousand, so only what a scenario reads of them is decoded. */
const FIELDS_IN_USE = {
  Task: ['id', 'spec', 'service_id', 'slot', 'node_id', 'service_annotations', 'status', 'desired_state'],
  TaskSpec: ['container', 'placement'],
  TaskStatus: ['state', 'timestamp', 'message'],
};
for (const [name, used] of Object.entries(FIELDS_IN_USE)) {
  const type = root.lookupType(`.${PACKAGE}.${name}`);
  for (const field of type.fieldsArray) if (!used.includes(field.name)) type.remove(field);
}
root.resolveAll();

export const enumOf = (name) => root.lookupEnum(`.${PACKAGE}.${name}`).values;
export const TaskState = enumOf('TaskState');

/** 'Control/ListTasks' => its path, the encoder of its request and the decoder of its response. */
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
