import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { FAULTS } from './faults/schedule.ts';
import { SAFEGUARDS } from './safeguards.ts';

const USAGE = `Usage: npm run chaos -- [options]
  --seed N        picks the schedule (default: a random one, or 1 with --short)
  --faults N      go on until this many faults have been injected (default 200)
  --reads N       and this many reads have been answered (default 10000000)
  --services N    how many service processes (default 3)
  --only A,B      inject only these kinds: ${Object.keys(FAULTS).join(', ')}
  --without NAME  take a safeguard out for the whole run: ${Object.keys(SAFEGUARDS).join(', ')}
  --prove         afterwards, show that the checker notices the loss of each safeguard
  --short         every kind of fault once, and --prove`;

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
  const kinds = only?.split(',') ?? Object.keys(FAULTS);
  const unknown = kinds.find((kind) => !Object.hasOwn(FAULTS, kind));
  if (unknown !== undefined) throw new Error(`There is no fault "${unknown}".`);
  if (without !== undefined && !Object.hasOwn(SAFEGUARDS, without))
    throw new Error(`There is no safeguard "${without}".`);
  return {
    seed: whole('seed', short ? 1 : randomInt(1e6), 0, 1e9),
    faults: whole('faults', short ? kinds.length : 200, 1, 10_000),
    reads: whole('reads', short ? 0 : 10_000_000, 0, 1e9),
    services: whole('services', 3, 3, 8),
    kinds,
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
