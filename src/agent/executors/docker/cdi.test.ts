import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { NodeDescription } from '../../../api/swarmkit.js';
import { kindOfDevice, withDevices, withoutDeclaredDevices } from '../../../model/devices.js';
import { parseGenericResources } from '../../../model/generic-resources.js';
import { distinctDevices, findDevices, parseSpec } from './cdi.js';

const CARDS = `---
cdiVersion: 0.6.0
kind: example.test/gpu
devices:
- { name: "0", containerEdits: { deviceNodes: [{ path: /dev/card0 }] } }
- { name: 1, containerEdits: { deviceNodes: [{ path: /dev/card1 }] } }
- { name: GPU-45cbf7b3-f919, containerEdits: { deviceNodes: [{ path: /dev/card0 }] } }
- { name: all, containerEdits: { deviceNodes: [{ path: /dev/card0 }, { path: /dev/card1 }] } }
`;

test('each device is found once, and a broken spec is named', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'starling-cdi-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'a.yaml'), `\uFEFF${CARDS.replaceAll('\n', '\r\n')}`);
  writeFileSync(join(folder, 'b.json'), JSON.stringify({ kind: 'a.test/tpu', devices: [{ name: 'all' }] }, null, '\t'));
  writeFileSync(join(folder, 'c.json'), '{"kind": "a.test/x", "devices": [{"name": "a,b"}]}');
  expect(await findDevices([join(folder, 'absent'), folder])).toEqual({
    devices: [
      { name: 'example.test/gpu=0', aliases: ['example.test/gpu=GPU-45cbf7b3-f919'] },
      { name: 'example.test/gpu=1', aliases: [] },
      { name: 'a.test/tpu=all', aliases: [] },
    ],
    problems: [expect.stringMatching(/c\.json is left out: "a.test\/x=a,b" is not the name/)],
  });
});

test.each([
  ['licence=1', ['example.test/gpu=0', 'example.test/gpu=1']],
  ['gpu=mine', ['mine']],
  ['NVIDIA-GPU=GPU-45cbf7b3', ['GPU-45cbf7b3', 'example.test/gpu=1']],
])('beside a declared %s, no device is offered twice', async (declared, offered) => {
  const node = NodeDescription.fromPartial({ engine: {}, resources: { generic: parseGenericResources(declared) } });
  const { resources } = withoutDeclaredDevices(withDevices(node, distinctDevices(await parseSpec(CARDS))));
  expect(resources.generic.flatMap((each) => each.namedResourceSpec?.value ?? [])).toEqual(offered);
});

test('a damaged spec gives well-formed names, or an error', async () => {
  const property = fc.asyncProperty(fc.nat(CARDS.length), fc.nat(8), fc.string(), async (at, cut, text) => {
    const devices = await parseSpec(CARDS.slice(0, at) + text + CARDS.slice(at + cut)).catch((error) => {
      expect(error).not.toBeInstanceOf(TypeError);
      return [];
    });
    return distinctDevices(devices).every(({ name }) => kindOfDevice(name));
  });
  await fc.assert(property, { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 200) });
});
