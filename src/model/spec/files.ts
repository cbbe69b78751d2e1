// The form of a container's references to secrets and configs. Whether they exist is for references.ts.

import type { ContainerSpec, FileTarget } from '../../api/swarmkit.js';
import { ensure, firstClash, quoted, shown } from '../checks.js';
import type { FileKind } from '../references.js';
import { fatal } from './problems.js';

interface Reference {
  readonly id: string;
  readonly name: string;
  readonly file?: FileTarget | undefined;
  readonly runtime?: object | undefined;
}

export function checkFileReferences({ secrets, configs, privileges }: ContainerSpec): void {
  checkReferences(
    'secret',
    secrets.map(({ secretId, secretName, file }) => ({ id: secretId, name: secretName, file })),
  );
  checkReferences(
    'config',
    configs.map(({ configId, configName, file, runtime }) => ({ id: configId, name: configName, file, runtime })),
  );
  const credentials = privileges?.credentialSpec?.config;
  ensure(
    !credentials || configs.some(({ configId, runtime }) => runtime && configId === credentials),
    `CredentialSpec references config '${shown(credentials ?? '')}', but that config isn't in config references with RuntimeTarget`,
  );
}

function checkReferences(kind: FileKind, references: readonly Reference[]): void {
  for (const { id, name, file, runtime } of references) {
    ensure(id && name, `malformed ${kind} reference`);
    ensure(file || runtime, `malformed ${kind} reference, no target provided`);
    if (!file) continue;
    ensure(file.name, `malformed file ${kind} reference, invalid target file name provided`);
  }
  const files = references.flatMap(({ name, file }) => (file ? [{ name: shown(name), target: file.name }] : []));
  const [first, second] = firstClash(files, ({ target }) => target) ?? [];
  ensure(
    !first,
    `${kind} references '${first?.name}' and '${second?.name}' have a conflicting target: '${shown(first?.target ?? '')}'`,
  );
}

export function* fileWarnings({ secrets, configs }: ContainerSpec): Generator<string> {
  const references = [
    ...secrets.map(({ secretName, file }) => ({ name: `secret ${quoted(secretName)}`, file })),
    ...configs.map(({ configName, file }) => ({ name: `config ${quoted(configName)}`, file })),
  ];
  for (const { name, file } of references) {
    for (const [field, value = ''] of Object.entries({ UID: file?.uid, GID: file?.gid })) {
      if (!/^\d*$/.test(value) || Number(value) >= 2 ** 32 - 1)
        yield fatal(`${name}: File.${field} ${quoted(value)} is not a numeric ID`);
    }
  }
}
