import { expect, test } from 'vitest';
import { dnsSettings } from './container-settings.js';
import { parseResolvConf } from './resolv-conf.js';

const host = parseResolvConf(
  '# ours\r\nnameserver\t127.0.0.53 ; stub\r\nnameserver x\nsearch corp.test\noptions ndots:5 rotate',
);
const own = (fields) => ({ nameservers: [], search: [], options: [], ...fields });

test("the host's settings are read through comments and odd spacing", () => {
  expect(host).toEqual({ servers: ['127.0.0.53'], search: ['corp.test'], options: ['ndots:5', 'rotate'] });
});

test.each([
  [undefined, { Dns: ['10.0.1.1'], DnsSearch: [], DnsOptions: ['rotate'] }],
  [own({ options: ['ndots:0'] }), { DnsSearch: [], DnsOptions: ['attempts:2'] }],
  [own({ options: ['ndots:2'] }), { DnsSearch: ['starling.internal', 'corp.test'], DnsOptions: ['ndots:2'] }],
  [own({ nameservers: ['192.0.2.1', '192.0.2.2', '192.0.2.3'] }), { Dns: ['10.0.1.1', '192.0.2.1', '192.0.2.2'] }],
])('names of one label reach us from a task with %j', (given, expected) => {
  expect(dnsSettings('10.0.1.1', given, host)).toMatchObject(expected);
});

test('a task on no overlay keeps its own settings', () => {
  const given = own({ nameservers: ['192.0.2.1'], options: ['ndots:2'] });
  expect(dnsSettings(undefined, given, host)).toEqual({ Dns: ['192.0.2.1'], DnsSearch: [], DnsOptions: ['ndots:2'] });
});
