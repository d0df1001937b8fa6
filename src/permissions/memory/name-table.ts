export const NO_ID = -1;

/** Small numbers for names, for as long as something holds them. */
export class NameTable {
  readonly #ids = new Map<string, number>();
  readonly #names: string[] = [];
  readonly #holders: number[] = [];
  readonly #free: number[] = [];

  idOf(name: string): number {
    return this.#ids.get(name) ?? NO_ID;
  }

  hold(name: string): number {
    let id = this.#ids.get(name);
    if (id === undefined) {
      id = this.#free.pop() ?? this.#names.length;
      this.#names[id] = internalized(name);
      this.#ids.set(this.#names[id]!, id);
      this.#holders[id] = 0;
    }
    this.#holders[id]!++;
    return id;
  }

  release(id: number): void {
    if (--this.#holders[id]! > 0) return;
    this.#ids.delete(this.#names[id]!);
    this.#names[id] = '';
    this.#free.push(id);
  }
}

/** A property name is V8's one copy of that text, so a look-up by a string literal compares pointers alone. */
function internalized(name: string): string {
  const holder = Object.create(null) as Record<string, true>;
  holder[name] = true;
  return Object.keys(holder)[0]!;
}
