import { expect, test } from 'vitest';
import { checkGenericReservations, genericResourceEnv, parseGenericResources } from './generic-resources.js';

test("counts and names reach a container's environment", () => {
  const resources = parseGenericResources(['gpu=UUID1, gpu = UUID2,', 'licence=3']);
  expect(resources[2]).toEqual({ discreteResourceSpec: { kind: 'licence', value: 3 } });
  expect(genericResourceEnv(resources)).toEqual(['DOCKER_RESOURCE_GPU=UUID1,UUID2', 'DOCKER_RESOURCE_LICENCE=3']);
});

test.each([
  ['gpu', 'expected kind=count'],
  ['gpu=1,gpu=a', 'either one count or a list of names'],
  ['gpu=a,gpu=a', 'given twice'],
  ['gpu=-1', 'not a count'],
])('%s is refused', (text, message) => {
  expect(() => parseGenericResources(text)).toThrow(message);
});

test('a task cannot reserve by name', () => {
  expect(() => checkGenericReservations(parseGenericResources('gpu=UUID1'))).toThrow('reserves a count');
});
