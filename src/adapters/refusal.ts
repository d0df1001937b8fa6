import { STATUS_CODES } from 'node:http';
import { hasCode } from '../../cache/errors.ts';

/** An error in the form from which Express and Fastify take a status. Its message is safe to show a client. */
export class Refusal extends Error {
  override readonly name: string = 'Refusal';
  readonly status: 401 | 403 | 503;
  readonly statusCode: 401 | 403 | 503;

  constructor(status: 401 | 403 | 503, options?: { cause: unknown }) {
    super(STATUS_CODES[status], options);
    this.status = status;
    this.statusCode = status;
  }
}

/** Always an Error: Express reads a thrown `undefined` or `'route'` as leave to go on. */
export function failRequest(cause: unknown): never {
  if (hasCode(cause, 'UNAVAILABLE') || hasCode(cause, 'CLOSED')) throw new Refusal(503, { cause });
  throw cause instanceof Error
    ? cause
    : new Error('A guard failed with a value that is no Error.', { cause });
}
