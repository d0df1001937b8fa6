import { describe, expect, test } from 'vitest';
import { connect } from '../../support/database.ts';
import { codeOf, openTransaction, untilBlocked, withPolicy } from './support.ts';

const POLICY = {
  users: ['bob'],
  roles: ['a', 'b', 'c', 'd'],
  permissions: ['x', 'y'],
  user_roles: [['ada', 'editor']],
  role_permissions: [['editor', 'edit']],
};

describe("the caller's transaction", () => {
  test('is joined: it sees the change, and nobody else does before the commit', async () => {
    const { db, orm, admin, permissions } = await withPolicy(POLICY);
    for (const [user, transactional] of [
      ['one', (work) => db.transaction(work)],
      ['two', (work) => orm.em.fork().transactional(work)],
    ]) {
      await transactional(async () => {
        await admin.createUser(user);
        await admin.assignRole({ user, role: 'editor' });
        expect(await permissions.can(user, 'edit')).toBe(true);
        expect((await permissions.explain(user, 'edit')).allowed).toBe(true);
        expect(await admin.whoCan('edit')).toContain(user);
        expect(await db.scope(() => permissions.can(user, 'edit'))).toBe(false);
      });
      expect(await permissions.can(user, 'edit')).toBe(true);
    }
  });

  test('takes the change with it when it rolls back, as a savepoint does', async () => {
    const { db, admin, permissions, dump } = await withPolicy(POLICY);
    const before = await dump();
    const swapAndFail = async () => {
      await admin.assignRole({ user: 'bob', role: 'editor' });
      await admin.unassignRole({ user: 'ada', role: 'editor' });
      expect(await editors()).toEqual([false, true]);
      throw new Error('undo');
    };
    const editors = () => Promise.all(['ada', 'bob'].map((user) => permissions.can(user, 'edit')));

    await expect(db.transaction(swapAndFail)).rejects.toThrow('undo');
    expect(await editors()).toEqual([true, false]);
    await db.transaction(async () => {
      await expect(db.transaction(swapAndFail, { nested: 'savepoint' })).rejects.toThrow('undo');
      expect(await editors()).toEqual([true, false]);
    });
    expect(await editors()).toEqual([true, false]);
    expect(await dump()).toEqual(before);
  });

  test('is not needed in a scope, but a read-only one is refused', async () => {
    const { db, admin } = await withPolicy(POLICY);
    await db.scope(() => admin.deleteUser('bob'));
    expect(await codeOf(db.scope(() => admin.deleteUser('ada'), { readOnly: true }))).toBe('READ_ONLY');
    expect(await codeOf(db.transaction(() => admin.deleteUser('ada'), { readOnly: true }))).toBe('READ_ONLY');
    expect(await admin.listUsers()).toEqual([{ id: 'ada', disabled: false }]);
  });
});

describe('calls at the same time', () => {
  test('cannot close a cycle from two transactions', async () => {
    const { db, admin, sql } = await withPolicy({
      role_parents: [
        ['a', 'b'],
        ['c', 'd'],
      ],
    });
    const first = await openTransaction(db, () => admin.inherit({ role: 'b', parent: 'c' }));
    const second = codeOf(admin.inherit({ role: 'd', parent: 'a' }));
    await untilBlocked(sql);
    await first.commit();
    expect(await second).toBe('ROLE_CYCLE');
    expect(await admin.listParents('d')).toEqual([]);
  });

  test('cannot close a cycle from within one transaction', async () => {
    const { db, admin } = await withPolicy(POLICY);
    const outcomes = await db.transaction(() =>
      Promise.all(
        [admin.inherit({ role: 'a', parent: 'b' }), admin.inherit({ role: 'b', parent: 'a' })].map(codeOf),
      ),
    );
    expect(outcomes.toSorted()).toEqual(['ROLE_CYCLE', 'no error']);
  });

  /** Runs `mine` in a transaction whose snapshot is older than the commit of `theirs`. */
  function afterUnseen(db, isolationLevel, theirs, mine) {
    let other;
    return db.transaction(
      async ({ em }) => {
        await em.execute('select from rbac.roles');
        await (other ??= db.scope(theirs));
        await mine();
      },
      { isolationLevel, retries: 1 },
    );
  }

  test.for(['repeatable read', 'serializable'])('cannot hide from an older %s snapshot', async (level) => {
    const { db, admin } = await withPolicy({
      ...POLICY,
      role_parents: [
        ['a', 'b'],
        ['c', 'd'],
      ],
    });
    const closing = afterUnseen(
      db,
      level,
      () => admin.inherit({ role: 'b', parent: 'c' }),
      () => admin.inherit({ role: 'd', parent: 'a' }),
    );
    expect(await codeOf(closing)).toBe('ROLE_CYCLE');

    await afterUnseen(
      db,
      level,
      () => admin.setRolePermissions({ role: 'a', permissions: ['x'] }),
      () => admin.setRolePermissions({ role: 'a', permissions: ['y'] }),
    );
    expect(await admin.listGrants({ role: 'a' })).toMatchObject([{ permission: 'y' }]);
  });

  test("leave the last of two replacements of a role's permissions, not their union", async () => {
    const { db, admin, sql } = await withPolicy(POLICY);
    const first = await openTransaction(db, () =>
      admin.setRolePermissions({ role: 'a', permissions: ['x'] }),
    );
    const second = admin.setRolePermissions({ role: 'a', permissions: ['y'] });
    await untilBlocked(sql);
    await Promise.all([first.commit(), second]);
    expect(await admin.listGrants({ role: 'a' })).toMatchObject([{ permission: 'y' }]);
  });

  test('get the same codes when they lose a race with plain SQL', async () => {
    const { admin, sql, url } = await withPolicy(POLICY);
    const other = await connect(url);
    for (const [statement, call, code] of [
      [
        "delete from rbac.roles where name = 'a'",
        () => admin.assignRole({ user: 'bob', role: 'a' }),
        'UNKNOWN_ROLE',
      ],
      ["insert into rbac.roles values ('new')", () => admin.renameRole('b', 'new'), 'NAME_TAKEN'],
      ["update rbac.roles set name = 'e' where name = 'd'", () => admin.renameRole('d', 'e'), 'no error'],
      [
        "insert into rbac.user_roles (user_id, role) values ('bob', 'c')",
        () => admin.assignRole({ user: 'bob', role: 'c' }),
        'no error',
      ],
    ]) {
      await other.sql(`begin; ${statement}`);
      const outcome = codeOf(call());
      await untilBlocked(sql);
      await other.sql('commit');
      expect(await outcome, statement).toBe(code);
    }
    expect(await admin.listAssignments({ user: 'bob' })).toMatchObject([{ role: 'c' }]);
  });
});
