// Image references: [HOST[:PORT]/]PATH[:TAG][@DIGEST], by the rules of the OCI distribution project.
import { invalidArgument } from '../api/errors.js';

export const DEFAULT_REGISTRY = 'docker.io';
export const DEFAULT_TAG = 'latest';
const OLD_DEFAULT_REGISTRY = 'index.docker.io';
const OFFICIAL_PREFIX = 'library/';
const MAX_PATH_LENGTH = 255;
const MAX_REFERENCE_LENGTH = 1024;

const HOST_LABEL = /^[a-z0-9](?:[a-z0-9-]*[a-z0-9])?$/i;
const HOST_AND_PORT = /^(?:\[[a-f0-9:]+\]|([^:]+))(?::\d+)?$/i;
const PATH_COMPONENT = /^[a-z0-9]+(?:(?:\.|__?|-+)[a-z0-9]+)*$/;
const TAG = /^\w[\w.-]{0,127}$/;
const DIGEST = /^(?:sha256:[a-f0-9]{64}|sha384:[a-f0-9]{96}|sha512:[a-f0-9]{128})$/;
const IMAGE_ID = /^[a-f0-9]{64}$/;

export interface Reference {
  /** With its port, if it has one. `docker.io` where the text names none. */
  readonly registry: string;
  /** With `library/` for the default registry's official images. */
  readonly path: string;
  readonly tag?: string | undefined;
  readonly digest?: string | undefined;
}

/** Throws InvalidArgument with the part that is wrong. Adds no tag: see `withDefaultTag`. */
export function parseReference(text: string): Reference {
  const refuse = (reason: string): never => {
    throw invalidArgument(`invalid reference format: ${reason}`);
  };
  if (text.length > MAX_REFERENCE_LENGTH) refuse(`it is longer than ${MAX_REFERENCE_LENGTH} characters`);
  if (IMAGE_ID.test(text)) refuse('64 hexadecimal digits are an image ID, which is written sha256:ID');

  const [tagged, digest] = cutAt(text, text.indexOf('@'));
  const colon = tagged.lastIndexOf(':');
  const [name, tag] = cutAt(tagged, colon > tagged.lastIndexOf('/') ? colon : -1);
  const { registry, path } = splitName(name);

  if (name === '') refuse('the repository name is empty');
  if (!isRegistry(registry)) refuse(`${JSON.stringify(registry)} is not a registry's host or host:port`);
  if (path !== path.toLowerCase()) refuse(`repository name (${path}) must be lowercase`);
  if (path.length > MAX_PATH_LENGTH) refuse(`repository name must not be more than ${MAX_PATH_LENGTH} characters`);
  if (!path.split('/').every((component) => PATH_COMPONENT.test(component))) {
    refuse('each part of a repository name is lowercase letters and digits, joined by ".", "_", "__" or dashes');
  }
  if (tag !== undefined && !TAG.test(tag)) {
    refuse('a tag is 1 to 128 letters, digits, "_", "." and "-", and does not start with "." or "-"');
  }
  if (digest !== undefined && !DIGEST.test(digest)) {
    refuse('a digest is sha256:, sha384: or sha512: and the whole hash in lowercase hexadecimal');
  }
  return { registry, path, tag, digest };
}

export function tryParseReference(text: string): Reference | undefined {
  try {
    return parseReference(text);
  } catch {
    return undefined;
  }
}

/** Whether the text names a local image by its ID, which no registry can resolve. */
export function isImageId(text: string): boolean {
  return IMAGE_ID.test(text) || DIGEST.test(text);
}

/** Adds `latest` where there is neither a tag nor a digest. */
export function withDefaultTag(reference: Reference): Reference {
  return reference.tag || reference.digest ? reference : { ...reference, tag: DEFAULT_TAG };
}

/** `docker.io/library/nginx:1.27` */
export function fullReference(reference: Reference): string {
  return `${reference.registry}/${reference.path}${suffixOf(reference)}`;
}

/** `nginx:1.27`, as Docker shows it. */
export function familiarReference(reference: Reference): string {
  return `${familiarName(reference)}${suffixOf(reference)}`;
}

/** The shortest name, without tag and digest, that still means the same repository. */
export function familiarName({ registry, path }: Reference): string {
  const short = path.startsWith(OFFICIAL_PREFIX) ? path.slice(OFFICIAL_PREFIX.length) : path;
  const means = (name: string): boolean => {
    const meant = splitName(name);
    return meant.registry === registry && meant.path === path && !IMAGE_ID.test(name);
  };
  return [short, path].find(means) ?? `${registry}/${path}`;
}

function suffixOf({ tag, digest }: Reference): string {
  return `${tag ? `:${tag}` : ''}${digest ? `@${digest}` : ''}`;
}

function cutAt(text: string, position: number): [string, string | undefined] {
  return position < 0 ? [text, undefined] : [text.slice(0, position), text.slice(position + 1)];
}

/** The first part is a registry only if it could not be a user's name on the default one. */
function splitName(name: string): Pick<Reference, 'registry' | 'path'> {
  const [first, rest] = cutAt(name, name.indexOf('/'));
  const namesRegistry = rest !== undefined && (first === 'localhost' || /[.:A-Z]/.test(first));
  const registry = !namesRegistry || first === OLD_DEFAULT_REGISTRY ? DEFAULT_REGISTRY : first;
  const path = namesRegistry ? rest : name;
  return { registry, path: registry === DEFAULT_REGISTRY && !path.includes('/') ? OFFICIAL_PREFIX + path : path };
}

function isRegistry(registry: string): boolean {
  const match = HOST_AND_PORT.exec(registry);
  return match !== null && (match[1]?.split('.').every((label) => HOST_LABEL.test(label)) ?? true);
}

/** The familiar name alone. Undefined for an image's ID, and for what is no reference. */
export function repositoryOf(image: string): string | undefined {
  try {
    return isImageId(image) ? undefined : familiarName(parseReference(image));
  } catch {
    return undefined;
  }
}
