/** Steady growth adds half as much in the last third of a run as it did before. This is well below that. */
const TOLERATED_GROWTH = 0.15;

export interface Levelling {
  /** The highest sample in each third of the run. Peaks, since pruning and vacuum make a sawtooth. */
  peaks: number[];
  /** What the last third added to the peak, as a share of the rise until then. */
  growth: number;
  isLevel: boolean;
}

export function thirdsOf<T>(samples: readonly T[]): T[][] {
  const cut = (third: number): number => Math.round((samples.length * third) / 3);
  return [0, 1, 2].map((third) => samples.slice(cut(third), cut(third + 1)));
}

/** The first sample is from before the load, so that a large constant, like the heap of the code, hides nothing. */
export function judgeLevelling(samples: readonly number[]): Levelling {
  const peaks = thirdsOf(samples).map((third) => Math.max(...third));
  const earlierPeak = Math.max(peaks[0], peaks[1]);
  const rise = earlierPeak - samples[0];
  const growth = (peaks[2] - earlierPeak) / rise;
  // What never rose was never exercised.
  return { peaks, growth, isLevel: rise > 0 && growth <= TOLERATED_GROWTH };
}
