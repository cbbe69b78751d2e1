import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LoadOrder } from './load-order.js';

function orderOf(ids) {
  const order = new LoadOrder();
  const usages = ids.map((id) => ({ node: { id }, tasks: 0 }));
  for (const usage of usages) order.place(usage);
  const load = (usage, tasks) => {
    usage.tasks = tasks;
    order.place(usage);
  };
  return { order, usages, load };
}

test('the order is that of a sort, whatever changes led to it', () => {
  const changes = fc.array(fc.tuple(fc.nat(6), fc.nat(3)));
  const holds = (steps) => {
    const { order, usages, load } = orderOf([...'dagbfce']);
    for (const [node, tasks] of steps) load(usages[node], tasks);
    order.delete(usages.pop());
    const sorted = usages.toSorted((a, b) => a.tasks - b.tasks || a.node.id.localeCompare(b.node.id));
    expect([...order.nodes()]).toEqual(sorted);
  };
  fc.assert(fc.property(changes, holds), { seed: 1 });
});

test('a walk skips no node when those behind it gain tasks', () => {
  const { order, load } = orderOf([...'cab']);
  let met = '';
  for (const usage of order.nodes()) {
    met += usage.node.id;
    if (usage.tasks === 0 && usage.node.id !== 'b') load(usage, 1);
  }
  expect(met).toBe('abcac');
});
