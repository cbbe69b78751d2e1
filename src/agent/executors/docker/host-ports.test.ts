import { expect, test } from 'vitest';
import { PortConfig_PublishMode, Task } from '../../../api/swarmkit.js';
import { hostPorts } from './host-ports.js';

function bound(label) {
  const task = Task.fromPartial({
    serviceAnnotations: { labels: { 'starling.publish-address': label } },
    endpoint: { ports: [{ targetPort: 80, publishedPort: 81, publishMode: PortConfig_PublishMode.HOST }] },
  });
  return hostPorts(task, () => ['127.0.0.1', '192.0.2.1', '192.0.2.2', '::1'])['80/tcp'].map(({ HostIp }) => HostIp);
}

test.each([
  ['127.0.0.1/32', ['127.0.0.1']],
  ['127.0.0.5,::1', ['127.0.0.5', '::1']],
  ['192.0.2.0/24,192.0.2.1', ['192.0.2.1', '192.0.2.2']],
  ['192.0.2.2,192.0.2.9', ['192.0.2.2']],
  ['0.0.0.0/0,127.0.0.1', ['0.0.0.0']],
])('a port limited to %s binds %j', (label, addresses) => expect(bound(label)).toEqual(addresses));

test('a node with none of the addresses opens no port', () => {
  expect(() => bound('198.51.100.0/24')).toThrow('this node has no address in 198.51.100.0/24');
});
