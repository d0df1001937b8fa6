import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { hasRelease, RELEASE } from '../support/release.ts';
import { hasDumpTools } from './dumps/tools.ts';
import { RESTORE_FAULTS } from './faults/restores.ts';
import { FAULTS } from './faults/schedule.ts';
import { SAFEGUARDS } from './safeguards.ts';
import { UPGRADE } from './upgrade.ts';

const KINDS = [UPGRADE, ...Object.keys(FAULTS)];

const USAGE = `Usage: npm run chaos -- [options]
  --seed N        picks the schedule (default: a random one, or 1 with --short)
  --faults N      go on until this many faults have been injected (default 200)
  --reads N       and this many reads have been answered (default 10000000)
  --services N    how many service processes (default 3)
  --only A,B      inject only these kinds: ${KINDS.join(', ')}
  --without NAME  take a safeguard out for the whole run: ${Object.keys(SAFEGUARDS).join(', ')}
  --prove         afterwards, show that the checker notices the loss of each safeguard
  --short         every kind of fault once, with shorter locks and smaller transactions, and --prove`;

function whyLeftOut(kind: string, without: string | undefined): string | undefined {
  if (kind in RESTORE_FAULTS && !hasDumpTools()) return 'no pg_dump was found; set POSTGRES_BINARIES';
  if (kind === UPGRADE && !hasRelease) return `this clone lacks commit ${RELEASE}`;
  if (kind === UPGRADE && without) return 'safeguards can be taken out of the current source only';
  return undefined;
}

function parse() {
  const text = { type: 'string' } as const;
  const flag = { type: 'boolean' } as const;
  const { values } = parseArgs({
    options: {
      seed: text,
      faults: text,
      reads: text,
      services: text,
      only: text,
      without: text,
      prove: flag,
      short: flag,
    },
  });
  const whole = (name: string, preset: number, least: number, most: number): number => {
    const value = Number(values[name] ?? preset);
    if (Number.isInteger(value) && value >= least && value <= most) return value;
    throw new Error(`--${name} must be a whole number from ${least} to ${most}.`);
  };
  const { short, prove, only, without } = values;
  const asked = only?.split(',') ?? KINDS;
  const unknown = asked.find((kind) => !KINDS.includes(kind));
  if (unknown !== undefined) throw new Error(`There is no fault "${unknown}".`);
  if (without !== undefined && !Object.hasOwn(SAFEGUARDS, without))
    throw new Error(`There is no safeguard "${without}".`);
  const kinds = asked.filter((kind) => !whyLeftOut(kind, without));
  const leftOut = asked
    .filter((kind) => !kinds.includes(kind))
    .map((kind) => `Left out ${kind}: ${whyLeftOut(kind, without)}.`);
  if (kinds.length === 0) throw new Error(leftOut.join('\n'));
  return {
    seed: whole('seed', short ? 1 : randomInt(1e6), 0, 1e9),
    faults: whole('faults', short ? kinds.length : 200, 1, 10_000),
    reads: whole('reads', short ? 0 : 10_000_000, 0, 1e9),
    services: whole('services', 3, 3, 8),
    size: short ? ('short' as const) : ('full' as const),
    kinds,
    leftOut,
    upgrades: kinds.includes(UPGRADE),
    restores: kinds.some((kind) => kind in RESTORE_FAULTS),
    without,
    proves: Boolean(short || prove),
  };
}

export function readOptions(): ReturnType<typeof parse> {
  try {
    return parse();
  } catch (error) {
    console.error(`${error.message}\n\n${USAGE}`);
    process.exit(2);
  }
}
