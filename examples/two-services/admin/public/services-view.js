import { element } from './dom.js';

const WINDOW_MS = 30_000;
const histories = new Map();

/** The counters only grow, so the rate is taken from how far they moved within the window. */
function recentCounts({ name, hits, reads }) {
  const now = performance.now();
  const history = (histories.get(name) ?? []).filter(({ at }) => now - at < WINDOW_MS);
  const [oldest = { hits: 0, reads: 0 }] = history;
  histories.set(name, [...history, { at: now, hits, reads }]);
  return { hits: hits - oldest.hits, reads: reads - oldest.reads };
}

function figure(label, value, detail) {
  return element('div', {}, element('dt', {}, label), element('dd', {}, element('b', {}, value), detail));
}

function sparkline(values) {
  const top = Math.max(10, ...values);
  const points = values.map(
    (value, index) => `${(100 * index) / (values.length - 1 || 1)},${19 - (18 * value) / top}`,
  );
  const line = element('polyline', { points: points.join(' ') });
  return element('svg', { viewBox: '0 0 100 20', preserveAspectRatio: 'none', 'aria-hidden': 'true' }, line);
}

function figuresOf(meter) {
  const { hits, reads } = recentCounts(meter);
  const medianMs = meter.lagsMs.toSorted((a, b) => a - b)[meter.lagsMs.length >> 1];
  const rate = reads === 0 ? '–' : `${Math.round((100 * hits) / reads)}%`;
  return element(
    'dl',
    {},
    figure('Hit rate, 30 s', rate, element('small', {}, `${hits} of ${reads} reads`)),
    figure('Median lag', medianMs === undefined ? '–' : `${medianMs || '< 1'} ms`, sparkline(meter.lagsMs)),
    figure('Lease age', `${Math.round(meter.leaseAgeMs)} ms`, element('small', {}, 'limit 1000 ms')),
  );
}

export function servicesView(meters) {
  return meters.map((meter) => {
    const about = meter.isSilent ? 'no answer' : `${meter.framework}, process ${meter.pid}`;
    const title = element('h3', {}, meter.name, ' ', element('small', {}, about));
    return element('li', { 'data-key': meter.name }, title, !meter.isSilent && figuresOf(meter));
  });
}
