import { beforeEach, expect, test } from 'vitest';
import { controlPlane } from '../../test/support/control.js';
import { Code } from '../api/errors.js';

let plane;
let control;
beforeEach(async () => {
  plane = await controlPlane();
  control = plane.control;
});

const spec = (name, data = 'hunter2', more = {}) => ({ annotations: { name }, data: Buffer.from(data), ...more });

test("a secret's data is stored, and is in no reply and no watch", async () => {
  const watch = plane.watch({ entries: [{ kind: 'secret', action: 7 }], includeOldObject: true });
  await plane.clock.advance();
  const { secret } = await control.createSecret({ spec: spec('db.password') });
  const secretId = secret.id;
  const labelled = { annotations: { name: 'db.password', labels: { a: 'b' } } };
  const shown = [
    secret,
    (await control.updateSecret({ secretId, secretVersion: secret.meta.version, spec: labelled })).secret,
    (await control.getSecret({ secretId })).secret,
    ...(await control.listSecrets()).secrets,
  ];
  expect(plane.view.get('secret', secretId).spec).toMatchObject({ ...labelled, data: Buffer.from('hunter2') });
  await control.removeSecret({ secretId });
  const events = watch.messages.flatMap((message) => message.events);
  shown.push(...events.flatMap(({ object, oldObject }) => [object.secret, oldObject?.secret ?? []].flat()));
  expect(shown.map((each) => each.spec.data.length)).toEqual(Array(8).fill(0));
});

test('a config is read back, and only its labels can change', async () => {
  const { config } = await control.createConfig({ spec: spec('nginx.conf') });
  const update = (given) =>
    control.updateConfig({ configId: config.id, configVersion: config.meta.version, spec: given });
  for (const changed of [
    spec('other'),
    spec('nginx.conf', 'hunter3'),
    spec('nginx.conf', '', { templating: { name: 'golang' } }),
  ]) {
    await expect(update(changed)).rejects.toThrow('only updates to Labels are allowed');
  }
  expect((await update(spec('nginx.conf'))).config.spec.data.toString()).toBe('hunter2');
});

test.each([
  [spec(''), 'name must be provided'],
  [spec('../etc'), 'invalid name'],
  [spec('a'.repeat(65)), 'invalid name'],
  [spec('a', ''), 'larger than 0'],
  [spec('a', 'x'.repeat(500 * 1024)), 'less than 512000 bytes'],
  [spec('a', '{{', { templating: { name: 'golang' } }), 'data:'],
  [spec('a', 'x', { templating: { name: 'jinja' } }), 'jinja'],
])('bad secret %# is refused', async (given, cause) => {
  await expect(control.createSecret({ spec: given })).rejects.toThrow(cause);
});

test('the largest config fits a log entry, and its name is then taken', async () => {
  await control.createConfig({ spec: spec('big', 'x'.repeat(1000 * 1024 - 1)) });
  await expect(control.createConfig({ spec: spec('BIG') })).rejects.toMatchObject({ code: Code.AlreadyExists });
});
