import type { IncomingMessage } from 'node:http';

export const SAFE_HEADERS = {
  'cache-control': 'no-store',
  'content-security-policy':
    "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
  'x-content-type-options': 'nosniff',
};

export function httpError(statusCode: number, message: string): Error {
  return Object.assign(new Error(message), { statusCode });
}

/** Listening on loopback is not enough: any page that is open in the same browser can send requests there. */
export function refuseOtherSites({ method, headers, socket }: IncomingMessage): void {
  // After DNS rebinding a foreign page counts as same-origin, but its requests still name its own host.
  if (!['127.0.0.1', 'localhost'].some((name) => headers.host === `${name}:${socket.localPort}`)) {
    throw httpError(421, 'This example answers only to 127.0.0.1 and localhost.');
  }
  // A SameSite cookie would not do by itself, since every port of one host is the same site.
  if (method !== 'GET' && method !== 'HEAD' && headers.origin !== `http://${headers.host}`) {
    throw httpError(403, "A change must come from this service's own page.");
  }
}
