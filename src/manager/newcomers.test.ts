import { expect, test } from 'vitest';
import { controlPlane } from '../../test/support/control.js';
import { NodeDescription, NodeRole, Volume } from '../api/swarmkit.js';
import { checkNewcomer } from './newcomers.js';

test('a stock newcomer is asked for its version only if that matters, and is waited for', async () => {
  const plane = await controlPlane({ nodes: [{ id: 'new', spec: { desiredRole: NodeRole.MANAGER } }] });
  const check = (ours) => checkNewcomer(plane.term, 'new', ours, new AbortController().signal);
  await check(false);
  await plane.write((tx) => tx.create('volume', Volume.create({ id: 'v', spec: { annotations: { name: 'data' } } })));
  await check(true);
  await expect(plane.clock.run(check(false), 60_000)).rejects.toThrow('has not yet said which version');
  const refusal = check(false).catch(({ message }) => message);
  const description = NodeDescription.create({ hostname: 'old', engine: { engineVersion: '20.10.24' } });
  await plane.change('node', 'new', { description });
  expect(await refusal).toMatch(/old runs Docker 20.10.24, which would drop a cluster volume .* volume data/);
});
