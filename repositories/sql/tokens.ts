export interface Token {
  /** A `word` may be a keyword. A `name` cannot be: it was quoted, or it follows a dot. */
  readonly kind: 'word' | 'name' | 'string' | 'number' | 'symbol';
  /** Words are in lower case, and names and strings are unquoted. */
  readonly text: string;
  /** Where a word starts in the SQL. */
  readonly at?: number;
}

/** A list stands for what was between parentheses or brackets. */
export type Node = Token | Node[];

const MAX_DEPTH = 100;
const TOKEN =
  /[ \t\n\r\f]+|--[^\n\r]*|\/\*(?<comment>[^]*?)\*\/|"(?<name>[^"]*(?:""[^"]*)*)"|[eE]'(?<escaped>[^'\\]*(?:(?:''|\\\\)[^'\\]*)*)'|'(?<string>[^']*(?:''[^']*)*)'|(?<number>\d+(?:\.\d*)?(?:[eE][+-]?\d+)?)|(?<word>[a-zA-Z_]\w*)|(?<symbol>[-+*/<>=~!@#%^&|?,.:()[\]])/y;

/** Splits SQL into tokens, nested by parentheses. Returns undefined for any spelling that it is unsure of. */
export function tokenize(sql: string): Node[] | undefined {
  const open: Node[][] = [[]];
  for (TOKEN.lastIndex = 0; TOKEN.lastIndex < sql.length;) {
    const match = TOKEN.exec(sql);
    if (!match || open.length > MAX_DEPTH) return undefined;
    const { comment, name, escaped, string, number, word, symbol } = match.groups!;
    const nodes = open.at(-1)!;
    // Comments nest in Postgres.
    if (comment !== undefined && `${comment}*`.includes('/*')) return undefined;
    if ((string ?? name) !== undefined && changesQuoting(nodes, string !== undefined)) return undefined;

    if (symbol === '(' || symbol === '[') {
      if (symbol === '[') nodes.push({ kind: 'symbol', text: symbol });
      nodes.push([]);
      open.push(nodes.at(-1) as Node[]);
    } else if (symbol === ')' || symbol === ']') {
      if (open.length === 1) return undefined;
      open.pop();
    } else if (symbol !== undefined) nodes.push({ kind: 'symbol', text: symbol });
    else if (name !== undefined) nodes.push({ kind: 'name', text: name.replaceAll('""', '"') });
    else if (word !== undefined)
      nodes.push({
        kind: is(nodes.at(-1), '.') ? 'name' : 'word',
        text: word.toLowerCase(),
        at: match.index,
      });
    else if (number !== undefined) nodes.push({ kind: 'number', text: number });
    else if (string !== undefined) nodes.push({ kind: 'string', text: string.replaceAll("''", "'") });
    else if (escaped !== undefined) nodes.push({ kind: 'string', text: escaped.replace(/(['\\])\1/g, '$1') });
  }
  return open.length === 1 ? open[0] : undefined;
}

/** An E'' string with an escape that we do not decode, U&'' and U&"", or a string continued from the last line. */
function changesQuoting(before: readonly Node[], isString: boolean): boolean {
  const last = before.at(-1);
  return (is(last, '&') && is(before.at(-2), 'u')) || (isString && (is(last, 'e') || isText(last)));
}

export function isText(node: Node | undefined): node is Token & { kind: 'string' } {
  return isToken(node) && node.kind === 'string';
}

/** Whether the node is one of these keywords or symbols. */
export function is(node: Node | undefined, ...texts: string[]): boolean {
  return isToken(node) && (node.kind === 'word' || node.kind === 'symbol') && texts.includes(node.text);
}

export function isToken(node: Node | undefined): node is Token {
  return node !== undefined && !Array.isArray(node);
}

export function identifierOf(node: Node | undefined): string | undefined {
  return isToken(node) && (node.kind === 'word' || node.kind === 'name') ? node.text : undefined;
}

export function split(nodes: readonly Node[], ...separators: string[]): Node[][] {
  const parts: Node[][] = [[]];
  for (const node of nodes) {
    if (is(node, ...separators)) parts.push([]);
    else parts.at(-1)!.push(node);
  }
  return parts;
}
