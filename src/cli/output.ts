import { once } from 'node:events';
import { EXIT, type ExitCode } from './exit-codes.ts';

/** What a terminal would act on, or what would forge or reorder a line. */
export const CONTROL = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** The escape is also valid inside a JSON string, where `JSON.stringify` leaves most of these raw. */
function printable(line: string): string {
  return line.replace(CONTROL, (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** No message repeats a URL on purpose, but one given in the wrong place may come back as a name. */
function withoutCredentials(message: string): string {
  return message.replace(/\/\/\S*@/g, '//***@').replace(/password=[^\s&]*/gi, 'password=***');
}

function write(stream: NodeJS.WriteStream, lines: readonly string[]): void {
  stream.write(lines.map((line) => `${printable(line)}\n`).join(''));
}

/** All that the command prints goes through here, one line at a time. */
export class Output {
  /** Resolves when the reader has gone, as `head` does. */
  readonly readerGone: Promise<unknown> = once(process.stdout, 'error');
  readonly #json: boolean;

  constructor(json: boolean) {
    this.#json = json;
    process.stdout.on('error', (error: NodeJS.ErrnoException) => {
      // A full disk must not leave half a migration behind an exit code of 0.
      if (error.code !== 'EPIPE') process.exit(this.#cannotWrite(error));
    });
  }

  result(data: object, lines: readonly string[]): void {
    write(process.stdout, this.#json ? [JSON.stringify(data)] : lines);
  }

  note(message: string): void {
    write(process.stderr, [withoutCredentials(message)]);
  }

  error(code: string, message: string): void {
    if (this.#json) this.result({ error: { code, message: withoutCredentials(message) } }, []);
    else this.note(`leasehold: ${code}: ${message}`);
  }

  #cannotWrite(error: Error): ExitCode {
    this.note(`leasehold: could not write the output: ${error.message}`);
    return EXIT.failed;
  }
}
