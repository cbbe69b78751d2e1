// The fields of a message as proto/ declares them, read by another library than the one that made our codecs.
import { loadSync } from '@grpc/proto-loader';
import { packagePath } from '../../src/runtime/package.js';

const definitions = loadSync('docker/swarmkit/v1/control.proto', { includeDirs: [packagePath('proto')] });
const topLevel = (name) => definitions[`docker.swarmkit.v1.${name}`]?.type;

function resolve(typeName, scopes) {
  const [first, ...rest] = typeName.replace(/^\.?docker\.swarmkit\.v1\./, '').split('.');
  const child = (scope, name) => [...scope.nestedType, ...scope.enumType].find((type) => type.name === name);
  const outer = scopes.map((scope) => child(scope, first)).find(Boolean) ?? topLevel(first);
  return rest.reduce(child, outer);
}

/** Each field that holds no message of ours, as `{ path, values }`. Only an enum has `values`. */
export function leafFields(messageName) {
  function walk(scopes, prefix) {
    return scopes[0].field.flatMap(({ name, typeName }) => {
      const path = [...prefix, name];
      const type = typeName && !typeName.includes('google.') ? resolve(typeName, scopes) : undefined;
      if (type?.field?.length > 0 && !type.options?.mapEntry) return walk([type, ...scopes], path);
      return [{ path, values: type?.value }];
    });
  }
  return walk([topLevel(messageName)], []);
}

/** Whether a message has something other than the default at a path, in any item of the lists on the way. */
export function isSet(value, path) {
  if (Array.isArray(value)) return value.some((item) => isSet(item, path));
  if (path.length > 0) return value !== undefined && isSet(value[path[0]], path.slice(1));
  if (value instanceof Uint8Array) return value.length > 0;
  if (typeof value !== 'object') return Boolean(value) && value !== '0';
  // An empty message of a oneof counts, and an empty map does not.
  return Object.keys(value).length > 0;
}
