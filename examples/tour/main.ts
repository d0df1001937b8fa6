// `npm start`: two service processes check permissions while an admin call, then plain SQL, takes one away.
import { constants } from 'node:os';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { checkPairs } from './pairs-check.ts';
import { MAX_FILE_MIB, MAX_PAIRS, readPairs } from './pairs-file.ts';
import { showRevokes } from './revokes.ts';
import { openScratchDatabase } from './scratch-database.ts';
import { ServiceProcess } from './service-process.ts';
import { count, messageOf } from './text.ts';

const HELP = `Usage: npm start [-- --pairs FILE]

Starts Postgres and two service processes that check permissions from memory.
An admin call and then plain SQL revoke one, and both processes follow.

  --pairs FILE  Load FILE instead of the sample, then check every pair in it
                and as many absent ones.
  -h, --help    Show this text.

FILE has one "user permission" pair a line, separated by blanks, a comma or a
semicolon, in UTF-8 or in UTF-16 with a byte-order mark. Names may be in double
quotes. A header row, blank lines and lines that start with # are skipped.
"*" and names that end in ":*" are wildcards. The limit is ${count(MAX_PAIRS)} pairs
and ${MAX_FILE_MIB} MiB.

With DATABASE_URL set, that server is used in place of a temporary one. The
tour creates a database of its own there and drops it afterwards, so the role
needs CREATEDB.

Exit code: 0 if every answer was right, 1 if one was wrong, 2 for any other failure.`;

let interruptedBy: NodeJS.Signals | undefined;
// The handlers stay, since npm passes on a Ctrl-C that the terminal has already delivered.
const interrupted = new Promise<never>((_, reject) => {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.on(signal, () => reject(new Error(`Stopped by ${(interruptedBy ??= signal)}.`)));
  }
});
interrupted.catch(() => {});
// A reader that leaves early, such as `head`, must not keep the scratch database from being dropped.
process.stdout.on('error', () => {});

function readArguments() {
  try {
    const options = { pairs: { type: 'string' }, help: { type: 'boolean', short: 'h' } } as const;
    return parseArgs({ options }).values;
  } catch (error) {
    throw new Error(`${messageOf(error)}\n\n${HELP}`);
  }
}

/** Resolves to the number of wrong answers. */
async function tour(pairsPath: string | undefined): Promise<number> {
  // npm runs a script in the package's folder, and INIT_CWD is where the command was typed.
  const file =
    pairsPath === undefined
      ? undefined
      : await Promise.race([readPairs(resolve(process.env.INIT_CWD ?? '', pairsPath)), interrupted]);

  // Not raced with the interrupt: a database that is half made must be known, to be dropped.
  const database = await openScratchDatabase(process.env.DATABASE_URL || undefined);
  const services = [new ServiceProcess('A'), new ServiceProcess('B')] as const;
  const run = async () => {
    const maxEntries = Math.max(100_000, file?.byUser.size ?? 0);
    await Promise.all(services.map((service) => service.call('start', database.url, maxEntries)));
    console.log(
      `Two services are up: ${services.map(({ name, pid }) => `${name} (pid ${pid})`).join(' and ')}.`,
    );
    return file ? checkPairs(file, database.client, services) : showRevokes(database.client, services);
  };
  try {
    return await Promise.race([run(), interrupted]);
  } finally {
    await Promise.all(services.map((service) => service.stop()));
    await database.remove();
  }
}

try {
  const { help, pairs } = readArguments();
  if (help) console.log(HELP);
  else {
    const wrong = await tour(pairs);
    console.log(`\nWrong answers: ${count(wrong)}`);
    process.exitCode = wrong === 0 ? 0 : 1;
  }
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = interruptedBy ? 128 + constants.signals[interruptedBy] : 2;
}
