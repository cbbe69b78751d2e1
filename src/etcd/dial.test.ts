import { expect, test } from 'vitest';
import { etcdSettings } from './dial.js';

test('takes endpoints as etcdctl does', () => {
  const { endpoints } = etcdSettings({ endpoints: ['https://a:1/, b', 'HTTPS://[::1]:3'] });
  expect(endpoints).toEqual(['a:1', 'b:2379', '[::1]:3']);
});

test.each([
  [{ endpoints: [] }, '--store etcd needs --etcd-endpoints'],
  [{ endpoints: ['unix:///run/etcd'] }, 'is not of the form https://HOST:PORT'],
  [{ endpoints: ['https://root:hunter2@a'] }, '"https://a" is not of the form'],
  [{ endpoints: ['http://a', 'https://b'] }, 'http://a:2379 has no TLS'],
  [{ endpoints: ['http://a'], caFile: 'ca.pem' }, 'has no TLS'],
  [{ endpoints: ['a'], certFile: 'cert.pem' }, 'go together'],
  [{ endpoints: ['a'], caFile: '/no/such/file' }, '--etcd-cafile: ENOENT'],
  [{ endpoints: ['a'], caFile: 'package.json' }, 'holds no certificate'],
])('refuses %j', (flags, reason) => {
  expect(() => etcdSettings(flags)).toThrow(reason);
});
