import { createRequire } from 'node:module';

export const FLAGS = {
  table: { type: 'string', multiple: true, value: 'TABLE', help: 'name or schema.name. Repeat it for more.' },
  'quiet-table': {
    type: 'string',
    multiple: true,
    value: 'TABLE',
    help: 'The same, for a table with notify: false.',
  },
  permissions: { type: 'boolean', help: 'Include the rbac tables.' },
  grant: {
    type: 'string',
    multiple: true,
    value: 'ROLE',
    help: 'Let ROLE run a service and, with --permissions, read the rbac tables.',
  },
  'grant-admin': {
    type: 'string',
    multiple: true,
    value: 'ROLE',
    help: 'The same, and let ROLE write the rbac tables. Needs --permissions.',
  },
  tenant: { type: 'string', value: 'TENANT', help: 'Decide for this tenant.' },
  'listen-url': {
    type: 'string',
    value: 'URL',
    help: 'A direct connection for LISTEN. Default: LISTEN_URL, or else DATABASE_URL.',
  },
  'redis-url': { type: 'string', value: 'URL', help: 'The Redis to check. Default: REDIS_URL.' },
  'journal-retention-ms': {
    type: 'string',
    value: 'MS',
    help: "The services' journalRetentionMs, if they set it.",
  },
  'timeout-ms': {
    type: 'string',
    value: 'MS',
    help: "How long to wait for a server, or for a table's lock. Default 5000.",
  },
  json: { type: 'boolean', help: 'Print JSON.' },
  help: { type: 'boolean', short: 'h', help: 'Show help.' },
  version: { type: 'boolean', help: 'Show the version.' },
} as const;

type Flag = keyof typeof FLAGS;

interface Usage {
  readonly summary: string;
  readonly operands: readonly string[];
  readonly flags: readonly Flag[];
}

const TABLE_FLAGS = ['table', 'quiet-table', 'permissions'] as const;
const INSTALL_FLAGS = [...TABLE_FLAGS, 'grant', 'grant-admin'] as const;

export type CommandName = 'sql' | 'install' | 'uninstall' | 'doctor' | 'watch' | 'explain';

export const USAGES: Readonly<Record<CommandName, Usage>> = {
  sql: {
    summary: 'Print the install SQL for your own migration tool. Needs no database.',
    operands: [],
    flags: [...INSTALL_FLAGS, 'json'],
  },
  install: {
    summary: 'Create what is missing. With no tables, repair those that are watched already.',
    operands: [],
    flags: [...INSTALL_FLAGS, 'timeout-ms', 'json'],
  },
  uninstall: {
    summary: 'Remove the triggers from the tables given, or else all triggers and the schema leasehold.',
    operands: [],
    flags: ['table', 'permissions', 'timeout-ms', 'json'],
  },
  doctor: {
    summary: 'Check the set-up, change nothing, and name each fault with its remedy.',
    operands: [],
    flags: [...TABLE_FLAGS, 'listen-url', 'redis-url', 'journal-retention-ms', 'timeout-ms', 'json'],
  },
  watch: {
    summary: 'Show changes to watched tables as they commit, until interrupted.',
    operands: [],
    flags: ['table', 'permissions', 'listen-url', 'timeout-ms', 'json'],
  },
  explain: {
    summary: 'Show why a user has or lacks a permission.',
    operands: ['USER', 'PERMISSION'],
    flags: ['tenant', 'timeout-ms', 'json'],
  },
};

const KEYS_HELP = `
TABLE may end in its keys, as in shop.item:id,order_id+position, where + joins the columns of one key.
With no colon it gets its primary, unique and foreign keys.`;

const FOOTER = `
The database is the one in DATABASE_URL.

Exit codes:
  0  Done, no fault found, or allowed.
  1  A fault found, or not allowed.
  2  Wrong arguments or environment. Nothing was tried.
  3  The command failed.`;

function columns(rows: readonly (readonly [string, string])[]): string {
  const width = Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`).join('\n');
}

function flagsHelp(flags: readonly Flag[]): string {
  const rows = flags.map((name) => {
    const flag = FLAGS[name];
    return [`--${name}${'value' in flag ? ` ${flag.value}` : ''}`, flag.help] as const;
  });
  return `\nOptions:\n${columns(rows)}`;
}

export function synopsis(command: CommandName): string {
  return ['leasehold', command, '[options]', ...USAGES[command].operands].join(' ');
}

export function helpText(command?: CommandName): string {
  if (command === undefined) {
    const commands = columns(Object.entries(USAGES).map(([name, { summary }]) => [name, summary]));
    const start = `Usage: leasehold COMMAND [options]\n\nCommands:\n${commands}`;
    return [start, flagsHelp(['json', 'help', 'version']), FOOTER].join('\n');
  }
  const { summary, flags } = USAGES[command];
  const keys = flags.includes('quiet-table') ? [KEYS_HELP] : [];
  return [`Usage: ${synopsis(command)}\n\n${summary}`, flagsHelp(flags), ...keys, FOOTER].join('\n');
}

export function version(): string {
  return (createRequire(import.meta.url)('leasehold/package.json') as { version: string }).version;
}
