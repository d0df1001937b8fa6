import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import type { Tag } from '../tags.ts';
import { decode, encode, ENCODING } from './encoding.ts';

/** Part of every key, so releases that lay out entries differently never meet. */
const ENVELOPE_FORMAT = 1;
const SIGNATURE_BYTES = 32;

export interface Envelope {
  /** The snapshot that had been applied before the value was loaded. */
  readonly stamp: string;
  /** By the writer's wall clock. It says when to renew the entry, and proves nothing. */
  readonly writtenAt: number;
  readonly fingerprints: Readonly<Record<string, string | undefined>>;
  readonly tags: readonly Tag[];
  readonly validUntil: number;
  readonly value: unknown;
}

/** Names and signs entries. Without a secret the signature is a checksum, which catches damage only. */
export class Sealer {
  readonly #secret: string;

  constructor(secret = '') {
    this.#secret = secret;
  }

  /** An epoch is random and belongs to one database, so it separates databases too. */
  namespace(epoch: string, cacheName: string, shape: string): string {
    const digest = createHmac('sha256', this.#secret).update(JSON.stringify([cacheName, shape, ENCODING]));
    return `${ENVELOPE_FORMAT}:${epoch}:${digest.digest('base64url').slice(0, 22)}`;
  }

  /** The braces put a namespace's keys in 16 Cluster slots: spread out, and still fit for MGET. */
  keyOf(namespace: string, id: string): string {
    const digest = createHash('sha256').update(id, 'utf16le').digest('hex');
    return `leasehold:{${namespace}:${digest[0]}}${digest.slice(1, 48)}`;
  }

  /** Returns undefined for a value that is not fit to share. */
  seal(key: string, envelope: Envelope): Buffer | undefined {
    const payload = encode(envelope);
    return payload && Buffer.concat([this.#sign(key, payload), payload]);
  }

  /** Throws unless `sealed` is what `seal` made for this key. */
  open(key: string, sealed: Buffer): Envelope {
    const payload = sealed.subarray(SIGNATURE_BYTES);
    const isGenuine = timingSafeEqual(sealed.subarray(0, SIGNATURE_BYTES), this.#sign(key, payload));
    if (!isGenuine) throw new Error('wrong signature');
    return decode(payload) as Envelope;
  }

  /** Signing the key as well stops one user's entry from being copied to another's. */
  #sign(key: string, payload: Buffer): Buffer {
    return createHmac('sha256', this.#secret).update(key).update(payload).digest();
  }
}
