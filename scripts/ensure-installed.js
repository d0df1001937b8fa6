// Lets `npm start` and `npm test` work on a fresh clone. Plain JavaScript, because it runs on whatever
// Node the machine has, before the pinned one is installed.
import { execSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const folder = process.argv[2] ?? '.';
const stamp = join(folder, 'node_modules', '.installed-lockfile');
const wanted = createHash('sha256')
  .update(readFileSync(join(folder, 'package-lock.json')))
  .digest('hex');

if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== wanted) {
  console.error('Installing dependencies...');
  execSync('npm ci --include=dev --no-audit --no-fund --loglevel=error', { cwd: folder, stdio: [0, 2, 2] });
  writeFileSync(stamp, wanted);
}
