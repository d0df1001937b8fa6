#!/usr/bin/env node
import { driverCodeOf, LeaseholdError, messageOf } from '../../cache/errors.ts';
import { parseArguments } from './arguments.ts';
import { doctor } from './commands/doctor.ts';
import { explain } from './commands/explain.ts';
import { install } from './commands/install.ts';
import { sql } from './commands/sql.ts';
import { uninstall } from './commands/uninstall.ts';
import { watch } from './commands/watch.ts';
import { EXIT, type ExitCode } from './exit-codes.ts';
import { Output } from './output.ts';
import { helpText, version } from './usage.ts';

const COMMANDS = { sql, install, uninstall, doctor, watch, explain };

const argv = process.argv.slice(2);
// Decided before parsing, so that a mistake in the arguments is reported in the form that was asked for.
const output = new Output(argv.slice(0, [...argv, '--'].indexOf('--')).includes('--json'));

async function run(): Promise<ExitCode> {
  const request = parseArguments(argv);
  if (request.kind === 'command') return COMMANDS[request.command](request.options, output);
  const text = request.kind === 'help' ? helpText(request.command) : version();
  output.result({ [request.kind]: text }, text.split('\n'));
  return EXIT.yes;
}

function fail(error: unknown): ExitCode {
  const code = driverCodeOf(error) || 'FAILED';
  const remedy = error instanceof LeaseholdError ? '' : '. Run `leasehold doctor`.';
  output.error(code, messageOf(error) + remedy);
  return code === 'INVALID_ARGUMENT' || code === 'INVALID_OPTION' ? EXIT.usage : EXIT.failed;
}

// Node's own exit code for a crash is 1, which here means "denied", and its report could show a URL.
process.on('uncaughtException', (error) => process.exit(fail(error)));
process.exitCode = await run().catch(fail);
