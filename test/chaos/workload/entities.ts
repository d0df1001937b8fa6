import { EntitySchema } from '@mikro-orm/core';

function versioned(name: string, tableName: string, more = {}) {
  const properties = { id: { type: 'integer', primary: true }, version: { type: 'integer' }, ...more };
  return new EntitySchema({ name, tableName, properties });
}

export const Account = versioned('Account', 'account');
export const AccountCopy = versioned('AccountCopy', 'account_copy', {
  account: { kind: 'm:1', entity: () => Account },
});
export const Setting = versioned('Setting', 'setting');
export const SettingCopy = versioned('SettingCopy', 'setting_copy');
export const Ticket = versioned('Ticket', 'ticket');

export const ENTITIES = [Account, AccountCopy, Setting, SettingCopy, Ticket];

/** The two tables that hold each register of a kind. */
export const PAIRS = { account: [Account, AccountCopy], setting: [Setting, SettingCopy] };
