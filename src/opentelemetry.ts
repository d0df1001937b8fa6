import { type Attributes, type Meter, metrics, type Observable, ValueType } from '@opentelemetry/api';
import { invalidOption, refuseUnknownOptions } from '../cache/settings.ts';
import type { CacheStats } from '../cache/reading/counters.ts';
import type { Stats } from '../cache/status.ts';
import type { Leasehold } from '../repositories/leasehold.ts';

export interface MetricsOptions {
  /** Default: the global provider's meter `leasehold`. Register the provider first. */
  meter?: Meter | undefined;
  /** Added to every point. Two Leaseholds on one meter need different ones. */
  attributes?: Attributes | undefined;
}

export interface MetricsRegistration {
  /** Stops observing. Call it when you close the Leasehold. */
  stop(): void;
}

type Point = readonly [value: number, attributes?: Attributes];

interface Instrument {
  readonly name: string;
  readonly kind: 'createObservableCounter' | 'createObservableUpDownCounter' | 'createObservableGauge';
  readonly unit: string;
  readonly description: string;
  readonly points: (stats: Stats) => Point[];
}

function counter(name: string, unit: string, description: string, points: Instrument['points']): Instrument {
  return { name, kind: 'createObservableCounter', unit, description, points };
}

function level(name: string, unit: string, description: string, points: Instrument['points']): Instrument {
  return { name, kind: 'createObservableUpDownCounter', unit, description, points };
}

function perCache(count: Exclude<keyof CacheStats, 'bypasses'>): Instrument['points'] {
  return ({ caches }) =>
    Object.entries(caches).map(([name, cache]) => [cache[count], { 'leasehold.cache': name }]);
}

function perReason({ caches }: Stats): Point[] {
  return Object.entries(caches).flatMap(([name, { bypasses }]) =>
    Object.entries(bypasses).map(([reason, count]): Point => [
      count,
      { 'leasehold.cache': name, 'leasehold.reason': reason },
    ]),
  );
}

const INSTRUMENTS: readonly Instrument[] = [
  counter('hits', '{read}', 'Reads answered from memory.', perCache('hits')),
  counter('misses', '{read}', 'Reads that found nothing in memory.', perCache('misses')),
  counter('loads', '{key}', 'Keys loaded from Postgres.', perCache('loads')),
  counter('shared_hits', '{key}', 'Keys served by Redis.', perCache('sharedHits')),
  counter('bypasses', '{read}', 'Reads that skipped the cache, and results that were not kept.', perReason),
  counter('audits', '{read}', 'Hits that the audit read again.', perCache('audits')),
  counter('audit_mismatches', '{read}', 'Audited hits that were wrong.', perCache('auditMismatches')),
  counter('catch_ups', '{query}', 'Reads of the journal.', ({ catchUps }) => [[catchUps]]),
  counter('resets', '{reset}', 'Times that the whole cache was emptied.', ({ resets }) => [[resets]]),
  level('memory.entries', '{entry}', 'Entries in memory.', ({ entries }) => [[entries]]),
  level('memory.usage', 'By', 'The estimated size of the entries in memory.', ({ bytes }) => [[bytes]]),
  level('memory.tags', '{tag}', 'Tags that the entries in memory depend on.', ({ tags }) => [[tags]]),
  {
    name: 'lease.age',
    kind: 'createObservableGauge',
    unit: 's',
    description: 'The age of the newest proof of freshness.',
    points: ({ leaseAgeMs }) => (Number.isFinite(leaseAgeMs) ? [[leaseAgeMs / 1000]] : []),
  },
];

/** Reports `db.stats()` as OpenTelemetry metrics. They are read when the SDK collects, so a hit pays nothing. */
export function registerMetrics(
  db: Pick<Leasehold, 'stats'>,
  options: MetricsOptions = {},
): MetricsRegistration {
  if (typeof db?.stats !== 'function') throw invalidOption('db', 'the awaited result of createLeasehold()');
  refuseUnknownOptions(options, ['meter', 'attributes']);
  const { meter = metrics.getMeter('leasehold'), attributes } = options;
  const observables = INSTRUMENTS.map(({ name, kind, unit, description }): Observable =>
    meter[kind](`leasehold.${name}`, {
      unit,
      description,
      valueType: unit === 's' ? ValueType.DOUBLE : ValueType.INT,
    }),
  );
  const observe: Parameters<Meter['addBatchObservableCallback']>[0] = (result) => {
    const stats = db.stats();
    INSTRUMENTS.forEach(({ points }, at) => {
      for (const [value, own] of points(stats))
        result.observe(observables[at]!, value, { ...attributes, ...own });
    });
  };
  meter.addBatchObservableCallback(observe, observables);
  return { stop: () => meter.removeBatchObservableCallback(observe, observables) };
}
