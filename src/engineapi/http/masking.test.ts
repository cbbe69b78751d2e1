import { expect, test } from 'vitest';
import { masked } from './masking.js';

const Options = { apiKey: 'hunter2' };

test.each([
  ["a network's options", { Name: 'n', Driver: 'weave', Options }],
  ["its address manager's", { IPAM: { Driver: 'infoblox', Options } }],
  [
    "a task's copy of them",
    { NetworksAttachments: [{ Network: { DriverState: { Options }, Spec: { DriverConfiguration: { Options } } } }] },
  ],
  ["a container's log options", { HostConfig: { LogConfig: { Config: Options } } }],
  ['the body of `docker plugin set`', ['APIKEY=hunter2']],
])('masks %s', (_, value) => {
  expect(JSON.stringify(masked(value))).toMatch(/apikey(":"|=)\*{5}/i);
  expect(JSON.stringify(masked(value))).not.toContain('hunter2');
});

test('leaves what service discovery reads', () => {
  const shown = { Config: { Labels: { options: 'a' }, Cmd: ['x=1'] }, IPAM: { Config: [{ Subnet: '10.0.0.0/24' }] } };
  expect(masked([shown])).toEqual([shown]);
});
