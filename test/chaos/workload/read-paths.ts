import { ABSENT } from '../history/events.ts';
import type { Random } from '../random.ts';
import type { Application } from './application.ts';
import { agreed, valueOf } from './carriers.ts';
import { AccountCopy, Setting, SettingCopy } from './entities.ts';
import type { Kind } from './registers.ts';
import { allKept, CROWD, judged, TEAM_PERMISSIONS, visitorsOf } from './teams.ts';

/** `name` is the user's, and `permission` the one bit that `can` asks for. */
export interface Question {
  id: number;
  name: string;
  permission?: string;
  options?: { consistency?: 'strict'; tenant?: string };
  random?: Random;
}

export interface ReadPath {
  name: string;
  kind: Kind;
  /** In about a thousand reads, to a tenth. */
  share: number;
  asksOneBit?: boolean;
  read(app: Application, question: Question): Promise<number>;
}

const versionOf = (row) => row?.version ?? ABSENT;

async function askOne(
  { permissions }: Application,
  user: string,
  { options, random }: Question,
): Promise<number> {
  const permission = random.pick(TEAM_PERMISSIONS);
  return judged(permission, await permissions.can(user, permission, options));
}

export const TEAM_PATHS = {
  whole: {
    name: 'permissions.for, team',
    kind: 'team',
    share: 15,
    async read({ permissions }, { name, options }) {
      const grants = await permissions.for(name, options);
      return allKept(TEAM_PERMISSIONS.map((permission) => judged(permission, grants.can(permission))));
    },
  },
  regular: {
    name: 'permissions.can, team',
    kind: 'team',
    share: 35,
    read: (app, question) => askOne(app, question.name, question),
  },
  visitor: {
    name: "permissions.can, team's visitor",
    kind: 'team',
    share: 0.5,
    read: (app, question) => askOne(app, question.random.pick(visitorsOf(question.id)), question),
  },
  crowd: {
    name: `permissions.can, ${CROWD} visitors at once`,
    kind: 'team',
    share: 0.1,
    read(app, question) {
      const crowd = question.random.shuffled(visitorsOf(question.id)).slice(0, CROWD);
      return Promise.all(crowd.map((user) => askOne(app, user, question))).then(allKept);
    },
  },
} satisfies Record<string, ReadPath>;

/** A writer reads inside its transaction by the first path of the kind, which must therefore join that transaction. */
export const READ_PATHS: ReadPath[] = [
  {
    name: 'permissions.can',
    kind: 'user',
    share: 600,
    asksOneBit: true,
    read: ({ permissions }, { name, permission, options }) =>
      permissions.can(name, permission, options).then(Number),
  },
  {
    name: 'permissions.for',
    kind: 'user',
    share: 170,
    read: ({ permissions }, { name, options }) =>
      permissions.for(name, options).then((grants) => valueOf((permission) => grants.can(permission))),
  },
  {
    name: 'db.query',
    kind: 'account',
    share: 60,
    read: ({ accountVersion }, { id, options }) => accountVersion.get(id, options),
  },
  {
    name: 'db.query, big table',
    kind: 'ticket',
    share: 15,
    read: ({ ticketVersion }, { id, options }) => ticketVersion.get(id, options),
  },
  {
    name: 'repository.findOne',
    kind: 'account',
    share: 3,
    read: ({ db, accounts }, { id, options }) =>
      db.scope(() => accounts.findOne({ id }, options)).then(versionOf),
  },
  {
    name: 'repository.find, populated',
    kind: 'account',
    share: 2,
    read: ({ db, accountCopies }, { id, options }) =>
      db
        .scope(() => accountCopies.find({ id: { $in: [id, -id] } }, { ...options, populate: ['account'] }))
        .then(([copy]) => versionOf(copy?.account)),
  },
  {
    name: 'em.findOne, populated',
    kind: 'account',
    share: 3,
    read: ({ byOrm, accounts }, { id, options }) =>
      byOrm(
        (em) =>
          em
            .findOne(AccountCopy, { id }, { populate: ['account'] })
            .then((copy) => agreed(versionOf(copy), versionOf(copy?.account))),
        options,
        () => accounts.plain.findOne({ id }, options).then(versionOf),
      ),
  },
  {
    name: 'repository.plain.findOne',
    kind: 'account',
    share: 50,
    read: ({ accounts }, { id, options }) => accounts.plain.findOne({ id }, options).then(versionOf),
  },
  {
    name: 'repository.plain.findOne, big table',
    kind: 'ticket',
    share: 15,
    read: ({ tickets }, { id, options }) => tickets.plain.findOne({ id }, options).then(versionOf),
  },
  {
    name: 'mirror.read',
    kind: 'setting',
    share: 35,
    read: ({ settings }, { id, options }) =>
      settings.read(
        (view) => agreed(versionOf(view.get(Setting, id)), versionOf(view.get(SettingCopy, id))),
        options,
      ),
  },
  {
    name: 'em.execute, on a view',
    kind: 'setting',
    share: 3,
    read: ({ byOrm, db }, { id, options }) =>
      byOrm(
        (em) => em.execute('select version from setting_view where id = ?', [id], 'get').then(versionOf),
        options,
        () => db.repository(Setting).plain.findOne({ id }, options).then(versionOf),
      ),
  },
  ...Object.values(TEAM_PATHS),
];
