import { describe, expect, test } from 'vitest';
import { absentPairs } from '../../examples/tour/pairs-check.ts';
import { MAX_PAIRS, parsePairs } from '../../examples/tour/pairs-file.ts';

const parse = (content) => parsePairs(Buffer.from(content));
const pairsOf = (content) =>
  [...parse(content).byUser].flatMap(([user, held]) => [...held].map((name) => [user, name]));
const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
const PLAIN = 'zoë,article:edit\n007,42\n';

describe('a file of pairs', () => {
  test.for(
    Object.entries({
      commas: PLAIN,
      blanks: '   zoë      article:edit\n   007  \t 42',
      tabs: 'zoë\tarticle:edit\n007\t42\n',
      'commas and blanks': 'zoë , article:edit\n007,\t42\n',
      'both separators': 'zoë article:edit\n007, 42\n',
      'semicolons from Excel': 'sep=;\r\nzoë;article:edit;\r\n;;\r\n007;42;\r\n',
      'old Mac line ends': PLAIN.replaceAll('\n', '\r'),
      'a byte-order mark': `\ufeff${PLAIN}`,
      'UTF-16LE': utf16(PLAIN),
      'UTF-16BE': utf16(PLAIN).swap16(),
      quotes: '"zoë","article:edit"\n"007" , "42"\n',
      'a header': `User ID,Permission\n${PLAIN}`,
      'a header with the permission first': 'permission,user\narticle:edit,zoë\n42,007\n',
      'blank lines, comments and repeats': `# an export\n\n${PLAIN} \n,\n${PLAIN}\x1a`,
    }),
  )('is read with %s', ([, content]) => {
    expect(pairsOf(content)).toEqual([
      ['zoë', 'article:edit'],
      ['007', '42'],
    ]);
  });

  test('may have names that hold separators and quotes', () => {
    expect(pairsOf('Ada Lovelace,edit all\n"Hopper, ""G""",a;b\n')).toEqual([
      ['Ada Lovelace', 'edit all'],
      ['Hopper, "G"', 'a;b'],
    ]);
    expect(pairsOf('"Ada Lovelace" edit\nbob read,write\n')).toEqual([
      ['Ada Lovelace', 'edit'],
      ['bob', 'read,write'],
    ]);
    expect(pairsOf('Lovelace, Ada\tedit\n')).toEqual([['Lovelace, Ada', 'edit']]);
  });

  test('says what was skipped, or read in another way', () => {
    expect(parse('user,permission\n# note\na,x\na,x\na,x\nb y\n').notes).toEqual([
      'Skipped as a header: line 1.',
      'Skipped as a comment: line 2.',
      'Skipped as a repeat: line 4 and 1 more.',
      'Read with another separator than the rest: line 6.',
    ]);
  });

  test.for([
    ['line 3 needs 2 fields, a user and a permission, and has 1: "bob"', 'ada edit\r\n\r\nbob\r\n'],
    ['line 2 needs 2 fields, a user and a permission, and has 1: "Bob B,"', 'ada,edit\nBob B,\n'],
    ['line 1 needs 2 fields, a user and a permission, and has 3', 'ada,edit,deny\n'],
    ['line 2 has an open quote', 'ada,edit\n"bob,read\n'],
    ['line 2 has an open quote or a stray separator', 'ada,edit\nbob\tb,read\n'],
    ['line 1 has a control character', '\x1b[1mada edit'],
    ['line 1 has a name of over 255 characters', `ada ${'x'.repeat(256)}`],
    ['line 1 is longer than 4,000 characters', '"'.repeat(1_000_000)],
    ['line 2 is not UTF-8', Buffer.from('ada edit\nzoë edit\n', 'latin1')],
    ['line 1 has NUL bytes', Buffer.from('ada edit\n', 'utf16le')],
    ['it is marked as UTF-16, but is cut short', utf16(PLAIN).subarray(0, -1)],
    ['it is a spreadsheet or an archive', 'PK\x03\x04'],
    ['it has no pairs', 'user,permission\n'],
  ])('is refused: %s', ([message, content]) => {
    expect(() => parse(content)).toThrow(message);
  });

  test('is refused past the limit of pairs', () => {
    const lines = Array.from({ length: MAX_PAIRS + 1 }, (_, at) => `${at % 1000} ${Math.floor(at / 1000)}`);
    expect(() => parse(lines.join('\n'))).toThrow('line 500001 is past the limit of 500,000 pairs');
  });
});

test('absent pairs are distinct, as many as wanted if they exist, and not under a wildcard', () => {
  const file = parse('root *\nada a:*\nbob a:b\nbob c*\n');
  const absent = (wanted) => absentPairs(file, wanted).checks.map(([user, name]) => `${user} ${name}`);
  expect(absent(99).toSorted()).toEqual(['ada *', 'ada c*', 'bob *', 'bob a:*']);
  expect(absent(3)).toHaveLength(3);
});
