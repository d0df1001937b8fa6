const LONGEST = 20_000;
/** A name, or else a value or a comment in any spelling, which may run to the end. */
const PART =
  /[eE]'(?:[^'\\]|''|\\[^]?)*'?|(?<name>"[^"]*"|[a-zA-Z_\x80-\uffff][\w$\x80-\uffff]*)|'(?:[^']|'')*'?|\$(?<tag>[^$\s\d][^$\s]*|)\$[^]*?(?:\$\k<tag>\$|$)|\d[\w.]*|(?<comment>--.*|\/\*(?:(?!\/\*)[^])*?\*\/|\/\*[^]*)/g;

/** The SQL without its values and comments, and with each list of values as one. */
export function withoutValues(sql: string): string {
  return sql
    .slice(0, LONGEST)
    .replace(PART, (part, name, _tag, comment) => (name ? part : comment ? ' ' : '?'))
    .replace(/\s+/g, ' ')
    .replace(/\?(?: ?, ?\?)+/g, '?')
    .replace(/\(\?\)(?: ?, ?\(\?\))+/g, '(?)')
    .trim();
}
