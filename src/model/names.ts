import { Annotations } from '../api/swarmkit.js';
import { encode } from '../api/wire.js';
import { ensure } from './checks.js';
import { checkLimit, MAX_LABEL_BYTES } from './limits.js';

const DNS_NAME = /^[a-z0-9](?:[\w-]*[a-z0-9])?$/i;
const FILE_NAME = /^[a-z0-9](?:[\w.-]{0,62}[a-z0-9])?$/i;

/** For services and networks, whose names are looked up in DNS. */
export function checkAnnotations(annotations: Annotations | undefined): void {
  ensure(annotations?.name, 'meta: name must be provided');
  ensure(DNS_NAME.test(annotations.name), 'name must be valid as a DNS name component');
  ensure(annotations.name.length <= 63, 'name must be 63 characters or fewer');
  checkLabelSize(annotations);
}

/** For secrets and configs, whose names become the names of files. */
export function checkFileAnnotations(annotations: Annotations | undefined): void {
  ensure(annotations?.name, 'name must be provided');
  ensure(
    FILE_NAME.test(annotations.name),
    'invalid name, only 64 [a-zA-Z0-9-_.] characters allowed, and the start and end character must be [a-zA-Z0-9]',
  );
  checkLabelSize(annotations);
}

export function checkLabelSize(annotations: Annotations | undefined): void {
  if (annotations) checkLimit('Labels', encode(Annotations, annotations).length, MAX_LABEL_BYTES, 'bytes');
}
