/*
 * What things take on V8's heap, in bytes, on a 64-bit Node. Every figure that counts towards `maxBytes` is here,
 * and test/cache/memory/heap.test.ts weighs them against the real heap.
 */

export const POINTER_BYTES = 8;
/** Tables are between half full and full, so these are averages. */
export const MAP_ENTRY_BYTES = 40;
export const SET_ENTRY_BYTES = 28;
export const DICTIONARY_ENTRY_BYTES = 52;

export const OBJECT_BYTES = 40;
export const ARRAY_BYTES = 48;
/** An empty Map or Set. */
export const COLLECTION_BYTES = 160;
export const DATE_BYTES = 112;
/** A Buffer and its ArrayBuffer, without the contents. */
export const BUFFER_BYTES = 190;
/** A number that is no small integer. */
export const BOXED_NUMBER_BYTES = 16;
/** In a list of numbers alone, V8 boxes either all of them or none, and may change its mind. */
export const LISTED_NUMBER_BYTES = 6;
/** With this many properties, an object is a hash table and has no hidden class. */
export const DICTIONARY_FROM = 1021;
/** What each property adds to a hidden class. */
export const HIDDEN_CLASS_BYTES = 80;
/** A function with what it closes over, which is most often a Date. */
export const CLOSURE_BYTES = 260;

/** An entry of the memory tier with its place in the LRU list, without its key, its tags and its value. */
export const ENTRY_BYTES = 260;
/** What an entry that is not packed adds to that. */
export const DATA_ENTRY_BYTES = 200;
/** The links between a derived entry and one of its sources. */
export const DERIVATION_BYTES = 260;
/** Without its text. */
export const TAG_BYTES = 56 + MAP_ENTRY_BYTES;

/** A user's packed row with the way to it, and the list of holdings. */
export const USER_BYTES = 72 + MAP_ENTRY_BYTES + ARRAY_BYTES;
/** All who hold a role in every tenant share one object for that. */
export const HOLDING_BYTES = { shared: POINTER_BYTES, own: 48 } as const;
/** The index of a user whose holdings do not fit in a row, and what each tenant and each holding adds to it. */
export const WIDE_USER_BYTES = {
  itself: 480,
  tenant: MAP_ENTRY_BYTES + ARRAY_BYTES,
  holding: 3 * POINTER_BYTES,
} as const;
/** A shared role, without its name, its tags and its grants. */
export const ROLE_BYTES = 128 + MAP_ENTRY_BYTES + ARRAY_BYTES;
/** A compiled set of grants, without its text, its names and the contents of its two tables. */
export const GRANT_SET_BYTES = 560;
/** One name's share of those two tables, before they are built. */
export const GRANT_BYTES = 12;

const BEYOND_LATIN_1 = /[^\0-\xff]/;

export function textBytes(text: string): number {
  // V8 keeps one copy of each single character.
  if (text.length < 2) return 0;
  return 20 + (BEYOND_LATIN_1.test(text) ? 2 * text.length : text.length);
}

/** A permission's or a tenant's name, with its id. */
export function nameBytes(name: string): number {
  return MAP_ENTRY_BYTES + 3 * POINTER_BYTES + textBytes(name);
}
