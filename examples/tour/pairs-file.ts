import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { count, messageOf, quoted } from './text.ts';

export const MAX_PAIRS = 500_000;
export const MAX_FILE_MIB = 32;
const MAX_NAME_LENGTH = 255;
const MAX_LINE_LENGTH = 4000;
const LINES_SAMPLED = 1000;

export interface PairsFile {
  readonly byUser: ReadonlyMap<string, ReadonlySet<string>>;
  readonly permissions: readonly string[];
  /** What was skipped or read in another way, so that nothing is decided in silence. */
  readonly notes: readonly string[];
}

const LINE_END = /\r*\n|\r/;
const QUOTED = '"(?<quoted>(?:[^"]|"")*)"';
const delimitedBy = (mark: string): RegExp =>
  new RegExp(`(?:[^\\S${mark}]*${QUOTED}[^\\S${mark}]*|(?<bare>[^${mark}]*))(?:${mark}|$)`, 'gy');
/** Each matches one field and the separator after it. The order settles a tie: `ada, read` has a comma. */
const SEPARATORS = [
  delimitedBy(','),
  delimitedBy(';'),
  delimitedBy('\\t'),
  new RegExp(`(?:${QUOTED}|(?<bare>\\S+))(?:\\s+|$)`, 'gy'),
];
/** An open quote, or a separator of another kind left in a field, shows that the line was split wrongly. */
const MISREAD = /^[",;]|[,;]$|\t/;
const USER_HEADING = /^(user|subject|principal|account|login|employee)s?[ _-]?(id|name)?$/i;
const PERMISSION_HEADING = /^(permission|perm|privilege|entitlement|right)s?[ _-]?(id|name)?$/i;

export async function readPairs(path: string): Promise<PairsFile> {
  const limit = MAX_FILE_MIB * 2 ** 20;
  try {
    // Reading one byte past the limit, unlike asking for the size, also works for a pipe.
    const bytes = await buffer(createReadStream(path, { end: limit }));
    if (bytes.length > limit) throw new Error(`it is over the limit of ${MAX_FILE_MIB} MiB. Split it.`);
    return parsePairs(bytes);
  } catch (error) {
    const { code = '' } = error as NodeJS.ErrnoException;
    const reason = { ENOENT: 'there is no such file.', EISDIR: 'it is a folder.' }[code] ?? messageOf(error);
    throw new Error(`Cannot read ${path}: ${reason}`);
  }
}

export function parsePairs(bytes: Buffer): PairsFile {
  const lines = decode(bytes).split(LINE_END);
  const usual = usualSeparator(lines);
  const byUser = new Map<string, Set<string>>();
  const permissions = new Set<string>();
  const noted = new Map<string, { first: number; lines: number }>();
  let pairs = 0;
  let isSwapped = false;

  for (const [index, raw] of lines.entries()) {
    const line = raw.trim();
    const refuse = (problem: string) => new Error(`line ${index + 1} ${problem}: ${quoted(line)}`);
    const note = (what: string) => {
      const { first, lines: soFar } = noted.get(what) ?? { first: index + 1, lines: 0 };
      noted.set(what, { first, lines: soFar + 1 });
    };
    if (line.length > MAX_LINE_LENGTH) throw refuse(`is longer than ${count(MAX_LINE_LENGTH)} characters`);
    if (isComment(line)) {
      note('Skipped as a comment');
      continue;
    }
    let fields = split(line, usual);
    if (fields?.length === 0) continue;
    if (!fields || fields.length === 1) {
      const other = SEPARATORS.map((separator) => split(line, separator)).find(
        (found) => found?.length === 2 && found.every((name) => split(name, usual)?.length === 1),
      );
      if (other) note('Read with another separator than the rest');
      fields = other ?? fields;
    }
    if (!fields) throw refuse('has an open quote or a stray separator');
    if (fields.length !== 2) {
      const hint = fields.length > 2 ? ' (put a name that holds the separator in double quotes)' : '';
      throw refuse(`needs 2 fields, a user and a permission, and has ${fields.length}${hint}`);
    }
    if (pairs === 0 && PERMISSION_HEADING.test(fields[0]!) && USER_HEADING.test(fields[1]!)) {
      isSwapped = true;
      note('Read with the permission first, as its header says');
    }
    const [user, permission] = (isSwapped ? fields.toReversed() : fields) as [string, string];
    if (/\p{Cc}/u.test(user + permission)) throw refuse('has a control character in a name');
    if (fields.some((name) => Array.from(name).length > MAX_NAME_LENGTH))
      throw refuse(`has a name of over ${MAX_NAME_LENGTH} characters`);

    const held = byUser.get(user) ?? new Set();
    if (USER_HEADING.test(user) && PERMISSION_HEADING.test(permission)) note('Skipped as a header');
    else if (held.has(permission)) note('Skipped as a repeat');
    else if (++pairs > MAX_PAIRS)
      throw refuse(`is past the limit of ${count(MAX_PAIRS)} pairs. Split the file`);
    else {
      byUser.set(user, held.add(permission));
      permissions.add(permission);
    }
  }
  if (pairs === 0) throw new Error('it has no pairs. Write one "user permission" pair a line.');
  const notes = [...noted].map(
    ([what, { first, lines: all }]) =>
      `${what}: line ${first}${all > 1 ? ` and ${count(all - 1)} more` : ''}.`,
  );
  return { byUser, permissions: [...permissions], notes };
}

/** `sep=;` is how a file tells Excel its separator. */
function isComment(line: string): boolean {
  return line.startsWith('#') || /^"?sep=.?"?$/.test(line);
}

/** Without the empty cells that spreadsheets add at either end. Undefined if the line does not split this way. */
function split(line: string, separator: RegExp): string[] | undefined {
  const fields: string[] = [];
  for (const { groups } of line.matchAll(separator)) {
    const bare = groups!.bare?.trim();
    if (bare !== undefined && MISREAD.test(bare)) return undefined;
    fields.push(bare ?? groups!.quoted!.replaceAll('""', '"'));
  }
  return fields.slice(Math.max(0, fields.findIndex(Boolean)), fields.findLastIndex(Boolean) + 1);
}

/** One separator for the whole file, so that `Ada Lovelace,read` and `ada read,write` each mean what their neighbours do. */
function usualSeparator(lines: readonly string[]): RegExp {
  const sample = lines
    .slice(0, LINES_SAMPLED)
    .map((line) => line.trim())
    .filter((line) => line.length <= MAX_LINE_LENGTH && !isComment(line));
  const scores = SEPARATORS.map(
    (separator) => sample.filter((line) => (split(line, separator)?.length ?? 0) >= 2).length,
  );
  return SEPARATORS[scores.indexOf(Math.max(...scores))]!;
}

/** Trusts a byte-order mark and otherwise takes UTF-8. A legacy code page cannot be told from its bytes. */
function decode(bytes: Buffer): string {
  const remedy = 'Save the file as CSV or text in UTF-8.';
  const start = bytes.toString('hex', 0, 4);
  if (start === '504b0304' || start === 'd0cf11e0' || start.startsWith('1f8b'))
    throw new Error(`it is a spreadsheet or an archive. ${remedy}`);
  const utf16 = { fffe: 'utf-16le', feff: 'utf-16be' }[start.slice(0, 4)];
  if (!utf16 && !isUtf8(bytes)) {
    const lines = bytes.toString('latin1').split(LINE_END);
    const bad = lines.findIndex((line) => !isUtf8(Buffer.from(line, 'latin1')));
    const shown = quoted(Buffer.from(lines[bad]!, 'latin1').toString());
    throw new Error(`line ${bad + 1} is not UTF-8: ${shown}. ${remedy}`);
  }
  let text: string;
  try {
    text = new TextDecoder(utf16 ?? 'utf-8', { fatal: true }).decode(bytes);
  } catch {
    throw new Error(`it is marked as UTF-16, but is cut short or damaged. ${remedy}`);
  }
  if (text.includes('\0')) {
    const line = text.slice(0, text.indexOf('\0')).split(LINE_END).length;
    throw new Error(
      `line ${line} has NUL bytes, as UTF-32 has, and UTF-16 with no byte-order mark. ${remedy}`,
    );
  }
  // `copy` on Windows ends a text file with Ctrl-Z.
  return text.endsWith('\x1a') ? text.slice(0, -1) : text;
}
