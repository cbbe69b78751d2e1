// What the spec of a secret or a config must meet.
import type { ConfigSpec, SecretSpec } from '../api/swarmkit.js';
import { ensure, required } from './checks.js';
import { CONFIG_BYTES_BOUND, SECRET_BYTES_BOUND } from './limits.js';
import { checkFileAnnotations } from './names.js';
import type { FileKind } from './references.js';
import { isMark } from './rotation-marks.js';
import { checkPayloadTemplate } from './template/check.js';
import { GOLANG } from './template/expand.js';

export type FileSpec = ConfigSpec & Pick<SecretSpec, 'driver'>;

export function checkFileSpec<S extends FileSpec>(kind: FileKind, given: S | undefined): S {
  const spec = required(given, 'spec');
  const { annotations, data, driver, templating } = spec;
  checkFileAnnotations(annotations);
  ensure(!annotations?.indices.some(isMark), 'Indices: keys that start with "starling." are reserved');
  if (driver) {
    ensure(driver.name, 'secret driver must have a name');
    ensure(data.length === 0, 'Data must be empty in a secret that has a driver');
    ensure(!templating || templating.name === GOLANG, `Templating: the only driver is "${GOLANG}"`);
    return spec;
  }
  const bound = kind === 'secret' ? SECRET_BYTES_BOUND : CONFIG_BYTES_BOUND;
  ensure(data.length > 0 && data.length < bound, `${kind} data must be larger than 0 and less than ${bound} bytes`);
  checkPayloadTemplate(spec);
  return spec;
}
