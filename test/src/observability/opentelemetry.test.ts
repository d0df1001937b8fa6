import { readFileSync } from 'node:fs';
import { metrics } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { expect, onTestFinished, test } from 'vitest';
import { registerMetrics } from '../../../src/opentelemetry.ts';
import { textQuery, withNotes } from './notes.ts';

class OnDemandReader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

function startSdk() {
  const reader = new OnDemandReader();
  const provider = new MeterProvider({ readers: [reader] });
  onTestFinished(() => provider.shutdown());
  async function collect() {
    const { resourceMetrics, errors } = await reader.collect();
    expect(errors).toEqual([]);
    const all = resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
    return Object.fromEntries(
      all.map(({ descriptor, dataPoints }) => [
        descriptor.name,
        dataPoints.map(({ value, attributes }) => ({ value, ...attributes })),
      ]),
    );
  }
  return { provider, collect };
}

test("the global provider's metrics are the stats, and the manual lists them all", async () => {
  const { db } = await withNotes();
  const { provider, collect } = startSdk();
  metrics.setGlobalMeterProvider(provider);
  onTestFinished(() => metrics.disable());
  registerMetrics(db);
  const labels = textQuery(db, 'label');
  for (const id of [1, 1, 1, 1, 1, 2]) await labels.get(id);
  await labels.get(1, { consistency: 'bypass' });

  const before = db.stats();
  const collected = await collect();
  const after = db.stats();
  const between = (least, most) => [{ value: expect.toSatisfy((value) => value >= least && value <= most) }];
  const ofLabels = (value, more = {}) => [{ value, 'leasehold.cache': 'query:label', ...more }];
  expect(collected).toEqual({
    'leasehold.hits': ofLabels(4),
    'leasehold.misses': ofLabels(2),
    'leasehold.loads': ofLabels(3),
    'leasehold.shared_hits': ofLabels(0),
    'leasehold.bypasses': ofLabels(1, { 'leasehold.reason': 'requested' }),
    'leasehold.audits': ofLabels(0),
    'leasehold.audit_mismatches': ofLabels(0),
    'leasehold.catch_ups': between(before.catchUps, after.catchUps),
    'leasehold.resets': [{ value: 0 }],
    'leasehold.memory.entries': [{ value: 2 }],
    'leasehold.memory.usage': [{ value: Math.trunc(after.bytes) }],
    'leasehold.memory.tags': [{ value: after.tags }],
    'leasehold.lease.age': between(before.leaseAgeMs / 1000, after.leaseAgeMs / 1000),
  });
  const manual = readFileSync('docs/observability.md', 'utf8');
  expect(Object.keys(collected).filter((name) => !manual.includes(`| \`${name}\``))).toEqual([]);
});

test('two Leaseholds share a meter, and one can stop', async () => {
  const { provider, collect } = startSdk();
  const meter = provider.getMeter('app');
  const [first, second] = [await withNotes(), await withNotes()].map(({ db }, shard) => ({
    labels: textQuery(db, 'label'),
    registration: registerMetrics(db, { meter, attributes: { shard } }),
  }));
  await first.labels.get(1);
  expect((await collect())['leasehold.misses']).toMatchObject([
    { shard: 0, value: 1 },
    { shard: 1, value: 0 },
  ]);

  first.registration.stop();
  for (const { labels } of [first, second]) await labels.get(2);
  const misses = (await collect())['leasehold.misses'];
  expect(misses).toContainEqual(expect.objectContaining({ shard: 1, value: 1 }));
  expect(misses).not.toContainEqual(expect.objectContaining({ shard: 0, value: 2 }));
});

test('a promise for a Leasehold, or a misspelt option, is refused', () => {
  const refusal = expect.objectContaining({ code: 'INVALID_OPTION' });
  expect(() => registerMetrics(Promise.resolve())).toThrow(refusal);
  expect(() => registerMetrics({ stats() {} }, { metre: undefined })).toThrow(refusal);
});
