// Secrets and configs.
import * as api from '../../api/swarmkit.js';
import { annotations, driver, STORED } from './common.js';
import { struct } from './shape.js';
import { base64 } from './values.js';

const FILE = { '...Annotations': ['annotations', annotations], Data: ['data', base64] } as const;

export const secretSpec = struct(api.SecretSpec, {
  ...FILE,
  Driver: ['driver', driver],
  Templating: ['templating', driver],
});
export const secret = struct(api.Secret, { ...STORED, Spec: ['spec', secretSpec] });

export const configSpec = struct(api.ConfigSpec, { ...FILE, Templating: ['templating', driver] });
export const config = struct(api.Config, { ...STORED, Spec: ['spec', configSpec] });
