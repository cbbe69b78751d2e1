import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseEngineSettings } from './engine-settings.js';

test("settings come from dockerd's flags and from its file", () => {
  const args = ['dockerd', '--dns', '192.0.2.1', '--dns=192.0.2.2', '--dns-opt=rotate'];
  expect(parseEngineSettings(args, '\uFEFF{"dns-search": ["corp.test"]}\r\n')).toEqual({
    servers: ['192.0.2.1', '192.0.2.2'],
    search: ['corp.test'],
    options: ['rotate'],
  });
});

test('any file gives lists of text', () => {
  const file = fc.dictionary(fc.constantFrom('dns', 'dns-search', 'dns-opts'), fc.jsonValue()).map(JSON.stringify);
  const property = fc.property(fc.oneof(file, fc.json(), fc.string()), (text) =>
    Object.values(parseEngineSettings([], text)).every((list) => list.every((item) => typeof item === 'string')),
  );
  fc.assert(property, { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 200) });
});
