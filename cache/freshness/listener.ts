import { randomUUID } from 'node:crypto';
import { clearTimeout, setTimeout } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../errors.ts';
import type { Query } from '../postgres/connections.ts';
import { DOORBELL_CHANNEL } from '../postgres/schema/constants.ts';
import { Sockets } from '../postgres/sockets.ts';
import { type ConnectionConfig, mayRetryWithoutTls, readUrl } from '../postgres/url.ts';
import type { Reporter } from '../reporter.ts';
import { type Deferred, deferred, ignore } from '../support/deferred.ts';
import { backoffMs, now, until } from '../support/time.ts';
import { unlessAborted } from '../support/unless-aborted.ts';
import { loadPgListen } from './load-pg-listen.ts';

export type ListenerState = 'connecting' | 'listening' | 'deaf' | 'closed';

interface ListenerOptions {
  readonly config: ConnectionConfig;
  /** Goes before `config`. It is read for each connection, since the files that it names may be renewed. */
  readonly url?: string | undefined;
  /** Another connection. Behind a transaction pooler, a probe sent on the listening one would still come back. */
  readonly query: Query;
  readonly reporter: Reporter;
  readonly timeoutMs: number;
  readonly probeWaitMs: number;
  readonly onRing: () => void;
}

const PROBE_EVERY_MS = 60_000;
const MIN_HEALTH_CHECK_MS = 1000;

/**
 * The doorbell. It gives speed and never safety, so every failure ends the same way: a new subscriber.
 * pg-listen's own reconnect is not used, because it can hang, give up, or outlive `close()`.
 */
export class Listener {
  state: ListenerState = 'connecting';
  readonly #options: ListenerOptions;
  readonly #closing = new AbortController();
  #supervision: Promise<void> | undefined;
  #isMuted = false;
  /** Ends the connection's present rest. */
  #wake: () => void = ignore;

  constructor(options: ListenerOptions) {
    this.#options = options;
  }

  /** Notifications reach a listener on the settings of our other connections only if each has a session of its own. */
  get provesOwnSessions(): boolean {
    return this.#options.url === undefined && this.state === 'listening';
  }

  /** Resolves when the first attempt has ended, either way. */
  start(): Promise<void> {
    const firstAttempt = deferred();
    this.#supervision = this.#supervise(firstAttempt);
    return firstAttempt.promise;
  }

  /** A muted listener keeps its connection, and its backend sleeps through every NOTIFY. */
  setMuted(isMuted: boolean): void {
    if (isMuted === this.#isMuted) return;
    this.#isMuted = isMuted;
    this.#wake();
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await this.#supervision;
  }

  async #supervise(firstAttempt: Deferred<void>): Promise<void> {
    const { signal } = this.#closing;
    for (let failures = 0; !signal.aborted; failures++) {
      const onProven = (): void => {
        failures = 0;
        this.state = 'listening';
        firstAttempt.resolve();
      };
      try {
        const { url, config: inherited } = this.#options;
        const config = url === undefined ? inherited : readUrl(url, inherited);
        await this.#listen(config, onProven).catch((error: unknown) => {
          if (!mayRetryWithoutTls(config, error)) throw error;
          return this.#listen({ ...config, ssl: false }, onProven);
        });
      } catch (error) {
        if (!signal.aborted) this.#report(error);
      }
      firstAttempt.resolve();
      const waitMs =
        this.state === 'deaf' ? backoffMs(failures, 1000, PROBE_EVERY_MS) : backoffMs(failures, 50, 2000);
      await sleep(waitMs, undefined, { signal }).catch(ignore);
    }
    this.state = 'closed';
  }

  #report(error: unknown): void {
    const { reporter } = this.#options;
    const effect = 'Answers stay within maxStalenessMs, but changes arrive only with the heartbeat.';
    this.state = error instanceof ProbeLost ? 'deaf' : 'connecting';
    if (this.state === 'connecting') {
      reporter.warn(
        'LISTENER_LOST',
        `The LISTEN connection failed (${messageOf(error)}); reconnecting. ${effect}`,
      );
    } else {
      const remedy = 'Behind a transaction pooler, set listenUrl to a direct connection.';
      reporter.warn('LISTENER_DEAF', `A NOTIFY from another connection did not arrive. ${effect} ${remedy}`);
    }
  }

  /** The life of one connection. It ends only by rejecting. */
  async #listen(config: ConnectionConfig, onProven: () => void): Promise<never> {
    const { query, timeoutMs, probeWaitMs, onRing } = this.#options;
    const createSubscriber = await loadPgListen();
    // A close() during the import came before the listener below that would hear it.
    this.#closing.signal.throwIfAborted();
    const sockets = new Sockets();
    const subscriber = createSubscriber(sockets.configure(config, 'listen', timeoutMs), {
      // A limit of one makes its reconnect fail at once, which we hear as 'error'.
      retryLimit: 1,
      // Its check is a SELECT, which waits for other transactions where they are deferrable by default.
      paranoidChecking: false,
      // Any role can send any payload, and one that is not JSON would count as a failure.
      parse: ignore,
    });
    const ended = new AbortController();
    const end = (): void => ended.abort(new Error('the connection ended'));
    const unlessLost = <T>(step: T | Promise<T>): Promise<T> =>
      unlessAborted(ended.signal, Promise.resolve(step));
    const probeChannel = `leasehold_probe_${randomUUID().replaceAll('-', '')}`;
    let probe = deferred();
    subscriber.events.on('error', end);
    subscriber.notifications.on(DOORBELL_CHANNEL, onRing);
    subscriber.notifications.on(probeChannel, () => probe.resolve());
    this.#closing.signal.addEventListener('abort', end, { signal: ended.signal });

    try {
      await unlessLost(subscriber.connect());
      let [probeAt, checkAt] = [-Infinity, -Infinity];
      for (;;) {
        const isHearing = subscriber.getSubscribedChannels().includes(DOORBELL_CHANNEL);
        if (isHearing && this.#isMuted) await unlessLost(subscriber.unlisten(DOORBELL_CHANNEL));
        else if (!isHearing && !this.#isMuted) {
          await unlessLost(subscriber.listenTo(DOORBELL_CHANNEL));
          // Whatever was committed while nobody listened rang for nobody.
          onRing();
        } else if (now() >= checkAt) {
          // A sign of life that needs no cancel. It is undone, since a backend on any channel wakes for every NOTIFY.
          await unlessLost(subscriber.listenTo(probeChannel));
          if (now() >= probeAt) {
            probe = deferred();
            await unlessLost(query("select pg_notify($1, '')", [probeChannel]));
            await until(now() + probeWaitMs, unlessLost(probe.promise), () => new ProbeLost());
            onProven();
            probeAt = now() + PROBE_EVERY_MS;
          }
          await unlessLost(subscriber.unlisten(probeChannel));
          checkAt = Math.min(now() + Math.max(timeoutMs, MIN_HEALTH_CHECK_MS), probeAt);
        } else await this.#rest(checkAt - now(), ended.signal);
      }
    } finally {
      ended.abort();
      await sockets.close(subscriber.close());
    }
  }

  async #rest(waitMs: number, ended: AbortSignal): Promise<void> {
    const { promise, resolve } = deferred();
    const timer = setTimeout(resolve, waitMs);
    this.#wake = resolve;
    await unlessAborted(ended, promise).finally(() => clearTimeout(timer));
  }
}

class ProbeLost extends Error {}
