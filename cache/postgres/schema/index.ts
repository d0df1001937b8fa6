import { TAKE_INSTALL_LOCK } from './constants.ts';
import { TABLES_SQL } from './tables.ts';
import { CAPTURE_SQL } from './capture.ts';
import { SHAPES_SQL } from './shapes.ts';
import { WATCH_SQL } from './watch.ts';
import { EPOCHS_SQL } from './epochs.ts';
import { READING_SQL } from './reading.ts';

/** Creates the schema `leasehold`. It can be run again, and belongs in one transaction. */
export const SCHEMA_SQL: string = [
  `${TAKE_INSTALL_LOCK};`,
  TABLES_SQL,
  CAPTURE_SQL,
  SHAPES_SQL,
  WATCH_SQL,
  EPOCHS_SQL,
  READING_SQL,
].join('\n');
