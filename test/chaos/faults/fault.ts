import type { Cluster } from '../cluster.ts';
import type { Random } from '../random.ts';
import type { ServiceProcess } from '../service-process.ts';

export interface FaultContext {
  cluster: Cluster;
  /** One service, or all of them. */
  victims: readonly ServiceProcess[];
  /** How long the fault should last. */
  forMs: number;
  random: Random;
}

/** Breaks something, and resolves once it has mended it. */
export type Fault = (context: FaultContext) => Promise<void>;
