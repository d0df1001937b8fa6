import { driverCodeOf, LeaseholdError } from '../../../cache/errors.ts';
import { requireName } from '../names.ts';
import {
  type AdminSession,
  fieldsOf,
  type Kind,
  KINDS,
  pageParameters,
  pageSql,
  requireExisting,
  unknownName,
} from './admin-session.ts';
import type { Page, PermissionAdmin } from './admin-types.ts';

type NameCalls = Pick<
  PermissionAdmin,
  | `${'create' | 'rename' | 'delete'}${'User' | 'Role' | 'Permission'}`
  | `${'disable' | 'enable'}User`
  | `list${'Users' | 'Roles' | 'Permissions'}`
>;

const UNIQUE_VIOLATION = '23505';

function nameTaken(kind: Kind, name: string, cause?: unknown): LeaseholdError {
  return new LeaseholdError(
    'NAME_TAKEN',
    `There is a ${kind} ${JSON.stringify(name)} already. Delete it, or choose another name.`,
    cause === undefined ? undefined : { cause },
  );
}

/** The admin calls on users, roles and permissions themselves. */
export function nameCalls(session: AdminSession): NameCalls {
  const create = (kind: Kind) => async (given: unknown) => {
    const { table, column } = KINDS[kind];
    const name = requireName(given, kind);
    await session.write((em) =>
      em.execute(`insert into ${table} (${column}) values (?) on conflict do nothing`, [name]),
    );
  };

  const remove = (kind: Kind) => async (given: unknown) => {
    const { table, column } = KINDS[kind];
    const name = requireName(given, kind);
    await session.write((em) => em.execute(`delete from ${table} where ${column} = ?`, [name]));
  };

  const rename = (kind: Kind) => async (givenFrom: unknown, givenTo: unknown) => {
    const { table, column } = KINDS[kind];
    const [from, to] = [requireName(givenFrom, kind), requireName(givenTo, kind)];
    await session.write(async (em) => {
      // Two statements, so that the second sees a rename that the first had to wait for.
      const hasOld =
        (await em.execute(`select from ${table} where ${column} = ? for update`, [from])).length > 0;
      const hasNew = (await em.execute(`select from ${table} where ${column} = ?`, [to])).length > 0;
      if (!hasOld && !hasNew) throw unknownName(kind, from);
      // Only the new name exists: this is a repeat.
      if (!hasOld || from === to) return;
      if (hasNew) throw nameTaken(kind, to);
      try {
        await em.execute(`update ${table} set ${column} = ? where ${column} = ?`, [to, from]);
      } catch (error) {
        // Another transaction has created the name since the look.
        throw driverCodeOf(error) === UNIQUE_VIOLATION ? nameTaken(kind, to, error) : error;
      }
    });
  };

  const setDisabled = (disabled: boolean) => async (given: unknown) => {
    const id = requireName(given, 'user');
    await session.write(async (em) => {
      await requireExisting(em, 'user', [id]);
      await em.execute('update rbac.users set disabled = ? where id = ? and disabled <> ?', [
        disabled,
        id,
        disabled,
      ]);
    });
  };

  const list = async <Row extends object>(kind: Kind, columns: string, page: Page = {}): Promise<Row[]> => {
    const { table, column } = KINDS[kind];
    return session.read<Row>(
      `select ${columns} from ${table} where ${pageSql(column)}`,
      pageParameters(fieldsOf(page, ['after', 'limit'])),
    );
  };
  const listNames = (kind: Kind) => async (page?: Page) =>
    (await list<{ name: string }>(kind, 'name', page)).map(({ name }) => name);

  return {
    createUser: create('user'),
    renameUser: rename('user'),
    deleteUser: remove('user'),
    disableUser: setDisabled(true),
    enableUser: setDisabled(false),
    listUsers: (page) => list('user', 'id, disabled', page),
    createRole: create('role'),
    renameRole: rename('role'),
    deleteRole: remove('role'),
    listRoles: listNames('role'),
    createPermission: create('permission'),
    renamePermission: rename('permission'),
    deletePermission: remove('permission'),
    listPermissions: listNames('permission'),
  };
}
