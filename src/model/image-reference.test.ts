import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Code } from '../api/errors.js';
import {
  familiarReference,
  fullReference,
  parseReference,
  tryParseReference,
  withDefaultTag,
} from './image-reference.js';

const DIGEST = `sha256:${'ab'.repeat(32)}`;
const RUNS = { seed: Number(process.env.FUZZ_SEED ?? 1), numRuns: Number(process.env.FUZZ_RUNS ?? 500) };

describe('image references', () => {
  test.each([
    ['nginx', 'docker.io/library/nginx', 'nginx'],
    ['library/nginx:1.27', 'docker.io/library/nginx:1.27', 'nginx:1.27'],
    ['index.docker.io/nginx', 'docker.io/library/nginx', 'nginx'],
    ['bitnami/redis', 'docker.io/bitnami/redis', 'bitnami/redis'],
    ['docker.io/library/a/b', 'docker.io/library/a/b', 'library/a/b'],
    ['localhost/app', 'localhost/app', 'localhost/app'],
    ['localhost:5000', 'docker.io/library/localhost:5000', 'localhost:5000'],
    ['host:5000/a/b__c--d.e:V_1', 'host:5000/a/b__c--d.e:V_1', 'host:5000/a/b__c--d.e:V_1'],
    ['Registry/app', 'Registry/app', 'Registry/app'],
    ['[2001:db8::1]:5000/app', '[2001:db8::1]:5000/app', '[2001:db8::1]:5000/app'],
    ['docker.io/a.b/c', 'docker.io/a.b/c', 'docker.io/a.b/c'],
    [`app:1@${DIGEST}`, `docker.io/library/app:1@${DIGEST}`, `app:1@${DIGEST}`],
    [DIGEST, `docker.io/library/${DIGEST}`, DIGEST],
  ])('%s', (text, full, familiar) => {
    expect(fullReference(parseReference(text))).toBe(full);
    expect(familiarReference(parseReference(text))).toBe(familiar);
  });

  test.each([
    ['', 'name is empty'],
    [':tag', 'name is empty'],
    ['Nginx', 'must be lowercase'],
    ['nginx:', 'a tag is'],
    ['nginx:-1', 'a tag is'],
    [`nginx:${'t'.repeat(129)}`, 'a tag is'],
    ['nginx@sha256:abc', 'a digest is'],
    ['a//b', 'each part'],
    ['a___b', 'each part'],
    ['nginx\n', 'each part'],
    [' nginx', 'each part'],
    ['https://host/app', "not a registry's host"],
    ['-host.io/app', "not a registry's host"],
    ['a'.repeat(256), 'more than 255'],
    ['ab'.repeat(32), 'image ID'],
  ])('refuses %j', (text, reason) => {
    expect(() => parseReference(text)).toThrow(reason);
  });

  test('latest is added only where nothing else picks the image', () => {
    const tags = ['a', 'a:1', `a@${DIGEST}`].map((text) => withDefaultTag(parseReference(text)).tag);
    expect(tags).toEqual(['latest', '1', undefined]);
  });

  test('every well-formed reference is read into its parts', () => {
    const component = fc.stringMatching(/^[a-z0-9]{1,5}((\.|_|__|-{1,3})[a-z0-9]{1,5}){0,2}$/);
    const parts = fc.record({
      registry: fc.constantFrom('localhost', 'r.example:443', '192.0.2.1:5000', '[::1]:5000'),
      path: fc.array(component, { minLength: 1, maxLength: 4 }).map((components) => components.join('/')),
      tag: fc.option(fc.stringMatching(/^\w[\w.-]{0,20}$/), { nil: undefined }),
      digest: fc.constantFrom(undefined, DIGEST),
    });
    fc.assert(
      fc.property(parts, (reference) => void expect(parseReference(fullReference(reference))).toEqual(reference)),
      RUNS,
    );
  });

  test('any text is refused cleanly, or means the same in both printed forms', () => {
    const pieces = [
      'a',
      'b1',
      'A',
      '.',
      '-',
      '_',
      '/',
      '/',
      ':',
      '@',
      'library/',
      'docker.io/',
      'localhost',
      DIGEST,
      'é',
      '[',
    ];
    const text = fc.array(fc.constantFrom(...pieces), { maxLength: 7 }).map((chosen) => chosen.join(''));
    fc.assert(
      fc.property(text, (given) => {
        const reference = tryParseReference(given);
        if (!reference) {
          expect(() => parseReference(given)).toThrow(expect.objectContaining({ code: Code.InvalidArgument }));
          return;
        }
        expect(parseReference(fullReference(reference))).toEqual(reference);
        expect(parseReference(familiarReference(reference))).toEqual(reference);
      }),
      RUNS,
    );
  });
});
