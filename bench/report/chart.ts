import type { Timing } from '../lanes/lanes.ts';
import { median } from '../support/statistics.ts';
import { count, figure } from './format.ts';

const WIDTH = 860;
const PLOT = { left: 320, right: WIDTH - 110, top: 68 };
const ROW_HEIGHT = 26;
const COLOURS = { ours: '#0b62d6', others: '#57606a', grid: '#d8dee4', text: '#1f2328' };

function text(x: number, y: number, content: string, attributes = ''): string {
  const escaped = content.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="${x}" y="${y}"${attributes && ` ${attributes}`}>${escaped}</text>`;
}

/** Dots, since a bar's length means nothing on a logarithmic axis. */
export function drawChart(title: string, timings: readonly Timing[]): string {
  const all = timings.flatMap(({ ns }) => ns);
  const first = Math.floor(Math.log10(Math.min(...all)));
  const last = Math.floor(Math.log10(Math.max(...all))) + 1;
  const xOf = (ns: number) =>
    Math.round(PLOT.left + ((Math.log10(ns) - first) / (last - first)) * (PLOT.right - PLOT.left));
  const bottom = PLOT.top + timings.length * ROW_HEIGHT;
  const height = bottom + 36;

  const grid = Array.from({ length: last - first + 1 }, (_, step) => 10 ** (first + step)).flatMap((ns) => [
    `<path d="M${xOf(ns)} ${PLOT.top}V${bottom}" stroke="${COLOURS.grid}"/>`,
    text(xOf(ns), bottom + 20, `${count(ns)} ns`, `text-anchor="middle" fill="${COLOURS.others}"`),
  ]);
  const rows = timings
    .toSorted((a, b) => median(a.ns) - median(b.ns))
    .flatMap(({ label, ns }, at) => {
      const y = PLOT.top + (at + 0.5) * ROW_HEIGHT;
      const isOurs = label.startsWith('Leasehold');
      const colour = isOurs ? COLOURS.ours : COLOURS.others;
      const style = isOurs ? `fill="${colour}" font-weight="600"` : `fill="${COLOURS.text}"`;
      const [lowest, highest] = [xOf(Math.min(...ns)), xOf(Math.max(...ns))];
      return [
        text(PLOT.left - 12, y + 4, label, `text-anchor="end" ${style}`),
        `<path d="M${PLOT.left} ${y}H${PLOT.right}" stroke="${COLOURS.grid}" stroke-dasharray="2 3"/>`,
        `<path d="M${lowest} ${y}H${highest}" stroke="${colour}" stroke-width="2"/>`,
        `<circle cx="${xOf(median(ns))}" cy="${y}" r="5" fill="${colour}"/>`,
        text(WIDTH - 16, y + 4, `${figure(median(ns))} ns`, `text-anchor="end" ${style}`),
      ];
    });
  const key =
    'Further left is faster. The dot is the median round, the line spans all rounds, and the axis is logarithmic.';
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" width="${WIDTH}" height="${height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="13">`,
    `<title>${title}</title>`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    text(16, 28, title, `font-size="16" font-weight="600" fill="${COLOURS.text}"`),
    text(16, 49, key, `fill="${COLOURS.others}"`),
    ...grid,
    ...rows,
    '</svg>\n',
  ].join('\n');
}
