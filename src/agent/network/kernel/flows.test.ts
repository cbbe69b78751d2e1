import { expect, test } from 'vitest';
import { Flows } from './flows.js';

test('the table of flows is read only for a protocol that had some, or has begun one since', async () => {
  const counts = { udp: 0, tcp: 0 };
  let [present, looked, listable] = [[], [], true];
  const listChain = async () =>
    Object.entries(listable ? counts : {})
      .map(([name, count]) => `ct status dnat counter packets ${count} bytes 0 comment "${name} flows"`)
      .join('\n');
  const flows = new Flows({ listChain }, async (_view, _node, _departed, protocols) => {
    looked = protocols;
    return new Set(protocols.filter((name) => present.includes(name)));
  });
  const look = () => flows.end().then(() => looked.join());
  expect([await look(), await look()]).toEqual(['udp,tcp', '']);
  [counts.udp, present] = [1, ['udp']];
  expect([await look(), await look()]).toEqual(['udp', 'udp']);
  present = [];
  expect([await look(), await look()]).toEqual(['udp', '']);
  flows.forget();
  expect(await look()).toBe('udp,tcp');
  listable = false;
  expect([await look(), await look()]).toEqual(['udp,tcp', 'udp,tcp']);
});
