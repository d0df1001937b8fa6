// Preloaded into the tour's processes, to show that the tour notices a broken cache.
import { MemoryTier } from '../../cache/memory/memory-tier.ts';

MemoryTier.prototype.evict = () => {};
