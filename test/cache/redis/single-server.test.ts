// test/deployments/redis.suite.ts runs the same on Sentinel and Cluster.
import { describe } from 'vitest';
import { lacksRedis } from '../../support/redis-server.ts';
import { useTopology } from './topologies.ts';
import { testWarmthAndFaults } from './warmth-and-faults.ts';

describe.skipIf(lacksRedis())('one Redis server', () => {
  const topology = useTopology();
  describe('by URL', () => testWarmthAndFaults(topology, { byUrl: true }));
  describe('through a client', () => testWarmthAndFaults(topology));
});
