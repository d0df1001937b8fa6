// Only for this example: it believes whatever name it is given. Put your authentication here.
import { type Request, Router } from 'express';
import { httpError } from '../shared/browser-safety.ts';

const COOKIE = 'leasehold_example_user';

export function userOf(request: Request): string | null {
  const pairs = request.headers.cookie?.split('; ') ?? [];
  return new URLSearchParams(pairs.find((pair) => pair.startsWith(`${COOKIE}=`))).get(COOKIE);
}

export const signIn = Router()
  .put('/session', (request, response) => {
    const user: unknown = request.body?.user;
    if (typeof user !== 'string' || user.length > 255 || !user.isWellFormed()) {
      throw httpError(400, 'Give the name of a user.');
    }
    response.cookie(COOKIE, user, { httpOnly: true, sameSite: 'strict' }).sendStatus(204);
  })
  .delete('/session', (_request, response) => response.clearCookie(COOKIE).sendStatus(204));
