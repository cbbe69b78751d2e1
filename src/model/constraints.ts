// Placement constraints (`node.labels.zone==east`) and the descriptors that spread preferences name.
import { BlockList, isIP } from 'node:net';
import { invalidArgument } from '../api/errors.js';
import { own } from '../api/objects.js';
import { type Node, NodeRole, type Placement } from '../api/swarmkit.js';

export interface Constraint {
  /** As the user wrote it. */
  readonly text: string;
  matches(node: Node): boolean;
}

type Attribute = (node: Node) => string;

const KEY = /^[a-z_][a-z0-9\-_.]+$/i;
const VALUE = /^[a-z0-9:\-_ \t\n\f\r.*()?+[\]\\^$|/]+$/i;
const NODE_LABELS = 'node.labels.';
const ENGINE_LABELS = 'engine.labels.';

const ATTRIBUTES: Readonly<Record<string, Attribute>> = {
  'node.id': (node) => node.id,
  'node.hostname': (node) => node.description?.hostname ?? '',
  'node.ip': (node) => node.status?.addr ?? '',
  'node.role': (node) => (node.role === NodeRole.MANAGER ? 'manager' : 'worker'),
  'node.platform.os': (node) => node.description?.platform?.os ?? '',
  'node.platform.arch': (node) => node.description?.platform?.architecture ?? '',
};

const KNOWN_KEYS = [...Object.keys(ATTRIBUTES), `${NODE_LABELS}NAME`, `${ENGINE_LABELS}NAME`].join(', ');

/** Reads the label that a descriptor such as `node.labels.zone` names. Only the label's own name is case-sensitive. */
export function labelReader(descriptor: string): Attribute | undefined {
  const after = (prefix: string): string =>
    descriptor.toLowerCase().startsWith(prefix) ? descriptor.slice(prefix.length) : '';
  const [ofNode, ofEngine] = [after(NODE_LABELS), after(ENGINE_LABELS)];
  if (ofNode) return (node) => own(node.spec?.annotations?.labels, ofNode) ?? '';
  if (ofEngine) return (node) => own(node.description?.engine?.labels, ofEngine) ?? '';
  return undefined;
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIP(address) === 6 ? 'ipv6' : 'ipv4';
}

function addressTest(value: string): ((address: string) => boolean) | undefined {
  const [, network = '', prefix] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(value) ?? [];
  const bits = isIP(network) === 6 ? 128 : 32;
  if (!isIP(network) || Number(prefix ?? 0) > bits) return undefined;
  const range = new BlockList();
  range.addSubnet(network, Number(prefix ?? bits), familyOf(network));
  return (address) => isIP(address) !== 0 && range.check(address, familyOf(address));
}

/** Throws InvalidArgument for bad syntax. As in Swarm, an unknown key is no error, and matches no node. */
export function parseConstraint(text: string): Constraint {
  const operator = ['==', '!='].find((candidate) => text.includes(candidate));
  const refuse = (why: string): Error => invalidArgument(`constraint ${JSON.stringify(text)}: ${why}`);
  if (!operator) throw refuse('constraint expected one operator from ==, !=');
  const key = text.slice(0, text.indexOf(operator)).trim();
  const value = text.slice(text.indexOf(operator) + operator.length).trim();
  if (!KEY.test(key)) throw refuse(`key '${key}' is invalid`);
  if (!VALUE.test(value)) throw refuse(`value '${value}' is invalid`);

  const read = own(ATTRIBUTES, key.toLowerCase()) ?? labelReader(key);
  if (!read) return { text: `${text}, whose key is none of ${KNOWN_KEYS}`, matches: () => false };
  const wanted = value.toLowerCase();
  const test = key.toLowerCase() === 'node.ip' ? addressTest(value) : (found: string) => found.toLowerCase() === wanted;
  if (!test) return { text: `${text}, whose value is no address or subnet`, matches: () => false };
  return { text, matches: (node) => test(read(node)) === (operator === '==') };
}

export function parseConstraints(texts: readonly string[]): Constraint[] {
  return texts.map(parseConstraint);
}

const parsed = new WeakMap<Placement, readonly Constraint[]>();

/** For stored specs, so it never throws: stock Swarm stores constraints that do not parse, and then ignores them all. */
export function constraintsOf(placement: Placement | undefined): readonly Constraint[] {
  if (!placement) return [];
  let constraints = parsed.get(placement);
  if (!constraints) {
    try {
      constraints = parseConstraints(placement.constraints);
    } catch {
      constraints = [];
    }
    parsed.set(placement, constraints);
  }
  return constraints;
}

export function meetsConstraints(placement: Placement | undefined, node: Node): boolean {
  return constraintsOf(placement).every((constraint) => constraint.matches(node));
}
