import type { Collection, Primary, Reference, ScalarReference } from '@mikro-orm/core';

type Head<Path> = Path extends `${infer First}.${string}` ? First : Path;
type Below<Path, Name> = Path extends '*'
  ? '*'
  : Path extends `${Name & string}.${infer Rest}`
    ? Rest
    : never;
type IsPopulated<Hint, Name> = '*' extends Hint ? true : Name extends Head<Hint> ? true : false;

/** Deeply read-only. */
export type Frozen<T> = T extends Date | Uint8Array | string | number | bigint | boolean | null | undefined
  ? T
  : { readonly [Name in keyof T]: Frozen<T[Name]> };

type IsEntity<T> = T extends Date | Uint8Array | readonly unknown[]
  ? false
  : T extends object
    ? [Primary<T>] extends [T]
      ? false
      : true
    : false;

type Related<Target, Hint extends string, Name> =
  IsPopulated<Hint, Name> extends true ? Plain<Target, Below<Hint, Name> & string> : Primary<Target>;

type PlainValue<Value, Hint extends string, Name> = Value extends null | undefined
  ? Value
  : Value extends Collection<infer Item, object>
    ? readonly Related<Item, Hint, Name>[]
    : Value extends ScalarReference<infer Scalar>
      ? Frozen<Scalar>
      : Value extends Reference<infer Target>
        ? Related<Target, Hint, Name>
        : IsEntity<Value> extends true
          ? Related<Value, Hint, Name>
          : Frozen<Value>;

type IsPresent<Value, Hint, Name> = Name extends symbol
  ? false
  : NonNullable<Value> extends (...args: never[]) => unknown
    ? false
    : NonNullable<Value> extends { getItems(): unknown }
      ? IsPopulated<Hint, Name>
      : true;

/** An entity as immutable data: populated relations are nested, other references are keys, and methods are gone. */
export type Plain<Entity, Hint extends string = never> = {
  readonly [
    Name in keyof Entity as IsPresent<Entity[Name], Hint, Name> extends true ? Name : never
  ]: PlainValue<Entity[Name], Hint, Name>;
};
