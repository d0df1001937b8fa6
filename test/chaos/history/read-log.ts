import { closeSync, openSync, readSync, writeFileSync } from 'node:fs';
import type { Read } from './events.ts';

const RECORD_BYTES = 32;
const CHUNK_BYTES = RECORD_BYTES * 8192;

/** Reads go to a file, 32 bytes each, since millions of them on the heap would slow the service under test. */
export class ReadLog {
  count = 0;
  readonly #file: number;
  readonly #chunk = new DataView(new ArrayBuffer(CHUNK_BYTES));
  #used = 0;

  constructor(path: string) {
    this.#file = openSync(path, 'w');
  }

  add(read: Read): void {
    const chunk = this.#chunk;
    const at = this.#used;
    chunk.setFloat64(at, read.startedAt);
    chunk.setFloat64(at + 8, read.endedAt);
    chunk.setFloat64(at + 16, read.syncedAt);
    chunk.setInt32(at + 24, read.answer);
    chunk.setUint16(at + 28, read.register);
    chunk.setUint8(at + 30, read.path);
    chunk.setInt8(at + 31, read.bit);
    this.count++;
    this.#used += RECORD_BYTES;
    if (this.#used === CHUNK_BYTES) this.#flush();
  }

  close(): void {
    this.#flush();
    closeSync(this.#file);
  }

  #flush(): void {
    writeFileSync(this.#file, new Uint8Array(this.#chunk.buffer, 0, this.#used));
    this.#used = 0;
  }
}

export function* readsIn(path: string): Generator<Read> {
  const file = openSync(path, 'r');
  const chunk = new DataView(new ArrayBuffer(CHUNK_BYTES));
  try {
    for (let size; (size = readSync(file, chunk)) > 0;) {
      for (let at = 0; at < size; at += RECORD_BYTES) {
        yield {
          startedAt: chunk.getFloat64(at),
          endedAt: chunk.getFloat64(at + 8),
          syncedAt: chunk.getFloat64(at + 16),
          answer: chunk.getInt32(at + 24),
          register: chunk.getUint16(at + 28),
          path: chunk.getUint8(at + 30),
          bit: chunk.getInt8(at + 31),
        };
      }
    }
  } finally {
    closeSync(file);
  }
}
