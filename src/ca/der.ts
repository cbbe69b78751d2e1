// The little of DER and PEM that certificates need. Node parses and verifies them, but cannot write one.

export const Tag = {
  Boolean: 0x01,
  Integer: 0x02,
  BitString: 0x03,
  OctetString: 0x04,
  Null: 0x05,
  Oid: 0x06,
  PrintableString: 0x13,
  UtcTime: 0x17,
  GeneralizedTime: 0x18,
  Sequence: 0x30,
  Set: 0x31,
  /** Add the field's number. */
  Implicit: 0x80,
  Explicit: 0xa0,
} as const;

export function element(tag: number, ...parts: Uint8Array[]): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  const digits: number[] = [];
  for (let rest = length; rest > 0; rest >>>= 8) digits.unshift(rest & 0xff);
  const header = length < 0x80 ? [tag, length] : [tag, 0x80 | digits.length, ...digits];
  return Buffer.concat([Buffer.from(header), ...parts]);
}

export const sequence = (...parts: Uint8Array[]): Buffer => element(Tag.Sequence, ...parts);
export const smallInteger = (value: number): Buffer => element(Tag.Integer, Buffer.of(value));
export const bitString = (bytes: Uint8Array, unused = 0): Buffer => element(Tag.BitString, Buffer.of(unused), bytes);
export const TRUE = element(Tag.Boolean, Buffer.of(0xff));

export function oid(dotted: string): Buffer {
  const [first = 0, second = 0, ...rest] = dotted.split('.').map(Number);
  const bytes = [first * 40 + second, ...rest].flatMap((arc) => {
    const digits = [arc & 0x7f];
    for (let high = arc >>> 7; high > 0; high >>>= 7) digits.unshift(0x80 | (high & 0x7f));
    return digits;
  });
  return element(Tag.Oid, Buffer.from(bytes));
}

/** RFC 5280 wants two-digit years until 2049, and four from then on. */
export function time(ms: number): Buffer {
  const digits = `${new Date(ms).toISOString().slice(0, 19).replace(/\D/g, '')}Z`;
  return digits < '2050'
    ? element(Tag.UtcTime, Buffer.from(digits.slice(2)))
    : element(Tag.GeneralizedTime, Buffer.from(digits));
}

export interface Element {
  readonly tag: number;
  /** With its tag and length. */
  readonly whole: Buffer;
  readonly content: Buffer;
}

/** The elements that follow one another in `bytes`. */
export function readElements(bytes: Buffer): Element[] {
  const elements: Element[] = [];
  for (let start = 0; start < bytes.length; ) {
    const first = bytes[start + 1] ?? 0x80;
    const digits = first < 0x80 ? 0 : first & 0x7f;
    const from = start + 2 + digits;
    if (first === 0x80 || digits > 3 || from > bytes.length) throw new Error('a DER length is malformed');
    const end = from + (digits === 0 ? first : bytes.readUIntBE(start + 2, digits));
    if (end > bytes.length) throw new Error('a DER value is cut short');
    elements.push({
      tag: bytes[start] as number,
      whole: bytes.subarray(start, end),
      content: bytes.subarray(from, end),
    });
    start = end;
  }
  return elements;
}

/** The element at `position`, which must have the tag. */
export function expect(elements: readonly Element[], position: number, tag: number): Element {
  const found = elements[position];
  if (found?.tag !== tag) throw new Error('a DER value is missing or of the wrong type');
  return found;
}

/** The members of the sequence at `position`. */
export function members(elements: readonly Element[], position = 0): Element[] {
  return readElements(expect(elements, position, Tag.Sequence).content);
}

/** Undoes what editors and YAML do to PEM: byte order marks, UTF-16, CRLF and indentation. */
export function plainPem(pem: Buffer): Buffer {
  const text = new TextDecoder(pem[0] === 0xff ? 'utf-16le' : pem[0] === 0xfe ? 'utf-16be' : 'utf-8').decode(pem);
  const lines = text
    .slice(Math.max(0, text.indexOf('-----BEGIN')))
    .split(/[\r\n]/)
    .map((line) => line.trim());
  return Buffer.from(lines.map((line) => line && `${line}\n`).join(''));
}

export function toPem(label: string, der: Buffer): Buffer {
  const lines = der.toString('base64').match(/.{1,64}/g) ?? [];
  return Buffer.from(`-----BEGIN ${label}-----\n${lines.join('\n')}\n-----END ${label}-----\n`);
}

/** The blocks whose label ends in `label`. Text around them is ignored. */
export function fromPem(label: string, pem: Buffer): Buffer[] {
  const blocks = plainPem(pem)
    .toString('latin1')
    .matchAll(/-----BEGIN ([A-Z0-9 ]{1,40})-----([^-]*)-----END \1-----/g);
  return [...blocks]
    .filter(([, found]) => found?.endsWith(label))
    .map(([, , body]) => Buffer.from(body ?? '', 'base64'));
}
