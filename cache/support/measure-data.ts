import { type DataKind, isObject, kindOf, membersOf } from './data-kinds.ts';
import { type Layout, Layouts } from './layouts.ts';
import * as sizes from './sizes.ts';
import { TextMap } from './text.ts';

/** Deeper data could overflow the stack of whoever compares or serialises it. */
const MAX_DEPTH = 1000;

/**
 * Estimates the bytes that plain data takes once the memory tier has adopted it. What it holds twice counts once.
 * Returns Infinity for what two callers cannot be given copies of: class instances, functions and cycles,
 * and for data that is too deep. Once it is past `limit`, it looks no further.
 */
export function measureData(value: unknown, limit = Infinity): number {
  if (!isObject(value)) return typeof value === 'string' ? sizes.textBytes(value) : scalarBytes(value);
  const scales = new Scales();
  scales.limit = limit;
  if (scales.addPlain(value, 0) > MAX_DEPTH) return Infinity;
  return scales.structure + scales.text + scales.layouts.sharedBytes;
}

export interface DerivedSize {
  readonly bytes: number;
  /** A frozen object has another hidden class than the one that it was made from. */
  readonly layouts: readonly Pick<Layout, 'id' | 'sharedBytes'>[];
}

/**
 * Estimates what a value that was made from these rows adds to them. It shares their text and their names.
 * It may have cycles and getters, and its class instances are taken to be alive anyway.
 */
export function measureDerived(value: unknown, rows: readonly unknown[]): DerivedSize {
  const [own, source] = [new Scales(), new Scales()];
  own.addAny(value);
  source.addAny(rows);
  // A getter hides what it holds, which is a copy of some part of the rows.
  const bytes = Math.max(own.structure, source.structure) + Math.max(own.text - source.text, 0);
  const layouts = [...own.frozenLayouts.values()].map(({ id, classBytes }) => ({
    id: ~id,
    sharedBytes: classBytes,
  }));
  return { bytes, layouts };
}

class Scales {
  structure = 0;
  text = 0;
  limit = Infinity;
  readonly layouts = new Layouts();
  readonly frozenLayouts = new Map<number, Layout>();
  readonly #texts = new TextMap<true>();
  readonly #heights = new Map<object, number>();

  /** Returns how many levels the value has, or Infinity if it is not plain. */
  addPlain(value: object, depth: number): number {
    const known = this.#heights.get(value);
    if (known !== undefined) return known;
    const kind = kindOf(value);
    if (!kind || depth > MAX_DEPTH || hasObjectUnderSymbol(value)) return Infinity;
    // Meeting it again before it is done means a cycle.
    this.#heights.set(value, Infinity);
    const members = membersOf(value, kind);
    this.#addShell(value, kind, members);
    let below = 0;
    for (const member of members) {
      if (this.structure + this.text > this.limit) break;
      if (typeof member === 'function' || typeof member === 'symbol') return Infinity;
      if (isObject(member)) below = Math.max(below, this.addPlain(member, depth + 1));
      if (below === Infinity) return Infinity;
    }
    this.#heights.set(value, below + 1);
    return below + 1;
  }

  /** It runs no getter. */
  addAny(root: unknown): void {
    const objects = new Set<object>([[root]]);
    for (const value of objects) {
      const kind = kindOf(value);
      if (!kind) continue;
      const isFrozen = (kind === 'object' || kind === 'array') && Object.isFrozen(value);
      const members = isFrozen ? membersOrGetters(value) : membersOf(value, kind);
      this.#addShell(value, kind, members);
      let closures = 0;
      for (const member of members) {
        if (isObject(member)) objects.add(member);
        else if (typeof member === 'function') closures++;
      }
      this.structure += closures * sizes.CLOSURE_BYTES;
      // An object with getters of its own can share no hidden class, so V8 makes it a hash table.
      if (isFrozen && closures > 0) this.structure += members.length * sizes.DICTIONARY_ENTRY_BYTES;
      else if (isFrozen && kind === 'object') {
        const layout = this.layouts.add(Object.keys(value));
        this.frozenLayouts.set(layout.id, layout);
      }
    }
  }

  /** The object itself, with those of its members that are no objects. */
  #addShell(value: object, kind: DataKind, members: readonly unknown[]): void {
    this.structure += this.#emptiedBytes(value, kind);
    const isNumbers = kind === 'array' && members.every((member) => typeof member === 'number');
    for (const member of members) {
      if (typeof member === 'string') {
        if (this.#texts.get(member)) continue;
        this.#texts.set(member, true);
        this.text += sizes.textBytes(member);
      } else if (typeof member === 'number' || typeof member === 'bigint') {
        const bytes = scalarBytes(member);
        this.structure += isNumbers ? Math.min(bytes, sizes.LISTED_NUMBER_BYTES) : bytes;
      }
    }
  }

  #emptiedBytes(value: object, kind: DataKind): number {
    switch (kind) {
      case 'object':
        return this.layouts.add(Object.keys(value)).objectBytes;
      case 'array':
        return sizes.ARRAY_BYTES + (value as unknown[]).length * sizes.POINTER_BYTES;
      case 'date':
        return sizes.DATE_BYTES;
      case 'bytes':
        return sizes.BUFFER_BYTES + (value as Uint8Array).byteLength;
      case 'set':
        return sizes.COLLECTION_BYTES + (value as Set<unknown>).size * sizes.SET_ENTRY_BYTES;
      case 'map':
        return sizes.COLLECTION_BYTES + (value as Map<unknown, unknown>).size * sizes.MAP_ENTRY_BYTES;
    }
  }
}

/** A copy would share it. */
function hasObjectUnderSymbol(value: object): boolean {
  return Object.getOwnPropertySymbols(value).some((key) => {
    const property = Object.getOwnPropertyDescriptor(value, key)!;
    return property.enumerable && isObject(property.value);
  });
}

function scalarBytes(value: unknown): number {
  if (typeof value === 'function' || typeof value === 'symbol') return Infinity;
  if (typeof value === 'bigint') return sizes.BOXED_NUMBER_BYTES + Math.max(8, value.toString(16).length / 2);
  return typeof value === 'number' && (value | 0) !== value ? sizes.BOXED_NUMBER_BYTES : 0;
}

function membersOrGetters(value: object): unknown[] {
  return Object.keys(value).map((name) => {
    const property = Object.getOwnPropertyDescriptor(value, name)!;
    return property.get ?? property.value;
  });
}
