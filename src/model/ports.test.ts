import { expect, test } from 'vitest';
import { EndpointSpec } from '../api/swarmkit.js';
import { checkSparesCluster, clusterPorts } from './ports.js';

const publishing = (publishedPort, protocol = 0) => EndpointSpec.fromPartial({ ports: [{ publishedPort, protocol }] });

test("only the cluster's real ports are refused, and only when they are added", () => {
  const reserved = clusterPorts([4242], 7789);
  expect(() => checkSparesCluster(reserved, publishing(4242))).toThrow('4242/tcp cannot be published: the managers');
  expect(() => checkSparesCluster(reserved, publishing(7789, 1))).toThrow('7789/udp cannot be published');
  for (const free of [publishing(4242, 1), publishing(7789), publishing(4789, 1)]) {
    expect(() => checkSparesCluster(reserved, free)).not.toThrow();
  }
  expect(() => checkSparesCluster(reserved, publishing(4242), publishing(4242))).not.toThrow();
});
