import { setImmediate } from 'node:timers';
import { classifyFailure } from '../errors.ts';
import { type Deferred, deferred } from '../support/deferred.ts';
import { detached } from '../support/detached.ts';
import { until } from '../support/time.ts';

const MAX_BATCH_KEYS = 500;

export interface Request<Key> {
  readonly id: string;
  readonly key: Key;
}

interface Flight<Key, Result> extends Request<Key> {
  readonly batch: Batch<Key, Result>;
  readonly result: Deferred<Result>;
}

interface Batch<Key, Result> {
  readonly flights: Flight<Key, Result>[];
  deadline: number;
  departed: boolean;
}

interface FlightsOptions<Key, Result> {
  run(requests: readonly Request<Key>[], signal: AbortSignal): Promise<readonly (Result | Error)[]>;
  batchOf(key: Key): string | undefined;
  /** Whether a caller may share a load that has already begun. */
  readonly joinsLate: boolean;
}

/** One load for each key at a time, and one batch for the keys missed in one turn of the event loop. */
export class Flights<Key, Result> {
  readonly #options: FlightsOptions<Key, Result>;
  readonly #byId = new Map<string, Flight<Key, Result>>();
  readonly #filling = new Map<string, Batch<Key, Result>>();
  #waiting: Batch<Key, Result>[] = [];

  constructor(options: FlightsOptions<Key, Result>) {
    this.#options = options;
  }

  /** `late` means that the load began before this call, so it may have read older state than the caller is owed. */
  join(id: string, key: Key, deadline: number): { result: Promise<Result>; late: boolean } {
    const { batch, result } = this.#byId.get(id) ?? this.#add(id, key);
    if (!batch.departed) batch.deadline = Math.min(batch.deadline, deadline);
    return {
      result: deadline < batch.deadline ? until(deadline, result.promise) : result.promise,
      late: batch.departed,
    };
  }

  #add(id: string, key: Key): Flight<Key, Result> {
    const name = this.#options.batchOf(key);
    let batch = name === undefined ? undefined : this.#filling.get(name);
    if (!batch || batch.flights.length === MAX_BATCH_KEYS) {
      batch = { flights: [], deadline: Infinity, departed: false };
      if (name !== undefined) this.#filling.set(name, batch);
      if (this.#waiting.push(batch) === 1) detached(() => setImmediate(() => this.#departAll()));
    }
    const flight = { id, key, batch, result: deferred<Result>() };
    batch.flights.push(flight);
    this.#byId.set(id, flight);
    return flight;
  }

  #departAll(): void {
    const batches = this.#waiting;
    this.#waiting = [];
    this.#filling.clear();
    for (const batch of batches) void this.#fly(batch);
  }

  async #fly(batch: Batch<Key, Result>): Promise<void> {
    const { flights } = batch;
    const abandoned = new AbortController();
    const unlist = (): void => flights.forEach(({ id }) => this.#byId.delete(id));
    batch.departed = true;
    if (!this.#options.joinsLate) unlist();
    try {
      const results = await until(batch.deadline, this.#options.run(flights, abandoned.signal));
      results.forEach((result, position) => {
        if (result instanceof Error) flights[position]!.result.reject(result);
        else flights[position]!.result.resolve(result);
      });
    } catch (error) {
      abandoned.abort(error);
      const failure = classifyFailure(error);
      for (const { result } of flights) result.reject(failure);
    } finally {
      if (this.#options.joinsLate) unlist();
    }
  }
}
