import { defineEntity, p } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { codeOf, startWith } from '../scopes/blog.ts';

const Vehicle = defineEntity({
  name: 'Vehicle',
  inheritance: 'tpt',
  properties: { id: p.integer().primary(), name: p.string() },
});
const Truck = defineEntity({ name: 'Truck', extends: Vehicle, properties: { axles: p.integer() } });

test('a class with a table of its own is saved, checked for unsaved changes and mirrored', async () => {
  const { db, column } = await startWith(
    [Vehicle, Truck],
    "insert into vehicle (name) values ('old'); insert into truck (id, axles) values (1, 2)",
  );
  const [vehicles, trucks] = [db.repository(Vehicle), db.repository(Truck)];
  const truck = await db.scope(() => vehicles.findOne(1));
  expect(await codeOf(db.scope(async () => (await vehicles.findOne(1)).axles++))).toBe('UNSAVED_CHANGES');

  Object.assign(truck, { name: 'edited', axles: 3 });
  await db.scope(() => vehicles.save(truck));
  await db.scope(() => trucks.save({ name: 'new', axles: 4 }));
  expect(await column('select name || axles from vehicle join truck using (id) order by id')).toEqual([
    'edited3',
    'new4',
  ]);
  expect(await db.mirror(Truck).read((view) => view.get(Truck, 2))).toEqual({ id: 2, name: 'new', axles: 4 });
});
