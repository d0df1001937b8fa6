import { parseArgs } from 'node:util';
import { LeaseholdError, messageOf } from '../../cache/errors.ts';
import { type CacheOptions, resolveSettings } from '../../cache/settings.ts';
import { parseTableOption, type TableOption } from './table-option.ts';
import { type CommandName, FLAGS, synopsis, USAGES } from './usage.ts';

export interface Grantee {
  readonly role: string;
  readonly writesPermissions: boolean;
}

export interface Options {
  readonly operands: readonly string[];
  readonly tables: readonly TableOption[];
  readonly permissions: boolean;
  readonly grantees: readonly Grantee[];
  readonly tenant: string | undefined;
  readonly listenUrl: string | undefined;
  readonly redisUrl: string | undefined;
  readonly journalRetentionMs: number;
  readonly timeoutMs: number;
}

type Request =
  | { kind: 'version' }
  | { kind: 'help'; command: CommandName | undefined }
  | { kind: 'command'; command: CommandName; options: Options };

type Parsed = ReturnType<typeof parseArgs<{ options: typeof FLAGS; allowPositionals: true }>>;

/** Its message never repeats a value, which may be a URL with a password. */
export function usageError(message: string): LeaseholdError {
  return new LeaseholdError('INVALID_ARGUMENT', message);
}

function isCommand(name: string | undefined): name is CommandName {
  return name !== undefined && Object.hasOwn(USAGES, name);
}

function parse(args: string[]): Parsed {
  try {
    return parseArgs({ args, options: FLAGS, allowPositionals: true });
  } catch (error) {
    throw usageError(`${messageOf(error).split(/\.\s/)[0]}. See \`leasehold --help\`.`);
  }
}

export function parseArguments(args: string[]): Request {
  const { values, positionals } = parse(args);
  const [command, ...operands] = positionals;
  if (command === undefined && values.help) return { kind: 'help', command };
  if (command === undefined && values.version) return { kind: 'version' };
  if (!isCommand(command)) {
    throw usageError(`Give one of the commands ${Object.keys(USAGES).join(', ')}. See \`leasehold --help\`.`);
  }
  // Help exits with 0, so `explain "$user" "$permission"` must not allow a user whose name is --help.
  if (values.help && (command !== 'explain' || args.length === 2)) return { kind: 'help', command };

  const usage = USAGES[command];
  const stray = Object.keys(values).find((name) => !usage.flags.some((flag) => flag === name));
  if (stray) throw usageError(`--${stray} does not belong here. See \`leasehold ${command} --help\`.`);
  if (operands.length !== usage.operands.length) throw usageError(`Usage: ${synopsis(command)}`);
  return {
    kind: 'command',
    command,
    options: optionsOf(values, operands, usage.flags.includes('quiet-table')),
  };
}

function optionsOf(values: Parsed['values'], operands: string[], takesKeys: boolean): Options {
  const { table = [], 'quiet-table': quiet = [], grant = [], 'grant-admin': admins = [] } = values;
  const { permissions = false, tenant } = values;
  const tables = [
    ...table.map((text) => parseTableOption(text, true)),
    ...quiet.map((text) => parseTableOption(text, false)),
  ];
  if (!takesKeys && tables.some(({ keys }) => keys)) throw usageError('Give --table without keys here.');
  if (admins.length > 0 && !permissions) throw usageError('--grant-admin needs --permissions.');
  if ([...grant, ...admins].includes('')) throw usageError('Give the name of a role to grant to.');
  return {
    operands,
    tables,
    permissions,
    grantees: [...grant, ...admins].map((role) => ({ role, writesPermissions: admins.includes(role) })),
    tenant,
    listenUrl: values['listen-url'] ?? (process.env.LISTEN_URL || undefined),
    redisUrl: values['redis-url'] ?? (process.env.REDIS_URL || undefined),
    journalRetentionMs: duration('journalRetentionMs', values['journal-retention-ms']),
    timeoutMs: duration('timeoutMs', values['timeout-ms']),
  };
}

/** The defaults and limits are those of the library's options. */
function duration(name: keyof CacheOptions & `${string}Ms`, text: string | undefined): number {
  try {
    return resolveSettings({ [name]: text === undefined ? undefined : Number(text) })[name];
  } catch (error) {
    const flag = `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
    throw usageError(messageOf(error).replace(name, flag));
  }
}
