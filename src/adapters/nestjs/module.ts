import { type EntityName, MikroORM } from '@mikro-orm/core';
import {
  Dependencies,
  type DynamicModule,
  type FactoryProvider,
  Logger,
  type MiddlewareConsumer,
  Module,
  type ModuleMetadata,
  type NestModule,
  type OnApplicationShutdown,
  type OnModuleInit,
  type Provider,
  RequestMethod,
  type Type,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { isPlainObject } from '../../../cache/support/plain-data.ts';
import { createLeasehold, type Leasehold, type LeaseholdOptions } from '../../../repositories/leasehold.ts';
import {
  copyOptions,
  NO_OPTIONS,
  ONE_OBJECT,
  refuseUnreadOptions,
  takeArguments,
} from '../../permissions/arguments.ts';
import type { PermissionChecks } from '../../permissions/checks.ts';
import { createPermissions } from '../../permissions/permissions.ts';
import type { PermissionSource } from '../../permissions/source.ts';
import { createGate, type Gate, type GuardOptions } from '../gate.ts';
import { type RequestScopeOptions, type ScopeMiddleware, scopeMiddleware } from '../request-scope.ts';
import { tryPermissionGuards } from './guards.ts';
import { reviewClasses, reviewInstances } from './review.ts';
import { GATE, LEASEHOLD, PERMISSIONS, repositoryToken } from './tokens.ts';

export interface LeaseholdModuleOptions extends Omit<LeaseholdOptions, 'orm'>, RequestScopeOptions {
  /** Default: the one that `@mikro-orm/nestjs` provides. */
  orm?: LeaseholdOptions['orm'] | undefined;
  /** Turns on permission checks and their guards. Annotate `request` with your platform's type. */
  permissions?: (GuardOptions<never> & { source?: PermissionSource | undefined }) | undefined;
}

interface AsyncOptions {
  imports?: ModuleMetadata['imports'];
  inject?: FactoryProvider['inject'];
  useFactory: (...injected: never[]) => LeaseholdModuleOptions | Promise<LeaseholdModuleOptions>;
}

/** `plain` is a member of every repository, whatever its entity. */
type Feature = EntityName | { entity: EntityName; repository: Type<{ readonly plain: object }> };

interface Started {
  readonly db: Leasehold;
  readonly middleware: ScopeMiddleware;
  readonly permissions: PermissionChecks | null;
  readonly gate: Gate<never> | null;
}

const OPTIONS = Symbol('LEASEHOLD_OPTIONS');
const MIDDLEWARE = Symbol('LEASEHOLD_MIDDLEWARE');
const STARTED = Symbol('LEASEHOLD_STARTED');

async function start(
  options: LeaseholdModuleOptions,
  modules: ModulesContainer,
  providedOrm?: LeaseholdOptions['orm'],
): Promise<Started> {
  const { orm = providedOrm!, logger = new Logger('Leasehold'), permissions: asked } = options;
  const { permissions: _asked, token, ...others } = copyOptions(options);
  if (asked) refuseUnreadOptions(asked, ['user', 'tenant', 'source']);
  reviewClasses(modules);
  if (!asked) tryPermissionGuards(modules, null);
  const db = await createLeasehold({ ...others, orm, logger });
  try {
    const middleware = scopeMiddleware(db, { token });
    if (!asked) return { db, middleware, permissions: null, gate: null };
    const { source, user, tenant } = asked;
    const permissions = await (source ? createPermissions(db, { source }) : createPermissions(db));
    const gate = createGate(permissions, { user, tenant });
    tryPermissionGuards(modules, gate);
    return { db, middleware, permissions, gate };
  } catch (error) {
    // Nest runs no shutdown hook for a provider that failed, and the connections would keep the process alive.
    await db.close();
    throw error;
  }
}

/**
 * Nest mounts the middleware of global modules first, in the order of their imports. So this module, which is not
 * global, comes after the RequestContext of `@mikro-orm/nestjs` in either order, and joins it.
 */
class LeaseholdScopeModule implements NestModule {
  readonly #middleware: ScopeMiddleware;

  constructor(middleware: ScopeMiddleware) {
    this.#middleware = middleware;
  }

  configure(consumer: MiddlewareConsumer): void {
    // On Express, many Nest releases leave the global prefix itself, such as /api, out of the wildcard.
    consumer.apply(this.#middleware).forRoutes('{*path}', { path: '/', method: RequestMethod.ALL });
  }
}
Dependencies(MIDDLEWARE)(LeaseholdScopeModule);
Module({})(LeaseholdScopeModule);

/** It mounts the scope too, so that the middleware of the app's own modules has one. */
class LeaseholdRootModule extends LeaseholdScopeModule implements OnModuleInit, OnApplicationShutdown {
  readonly #db: Leasehold;
  readonly #modules: ModulesContainer;

  constructor(middleware: ScopeMiddleware, db: Leasehold, modules: ModulesContainer) {
    super(middleware);
    this.#db = db;
    this.#modules = modules;
  }

  async onModuleInit(): Promise<void> {
    try {
      reviewInstances(this.#modules);
    } catch (error) {
      // Nest runs no shutdown hook when this one fails.
      await this.#db.close();
      throw error;
    }
  }

  /** The last hook, which runs once the requests in flight are answered. */
  onApplicationShutdown(): Promise<void> {
    return this.#db.close();
  }
}
Dependencies(MIDDLEWARE, LEASEHOLD, ModulesContainer)(LeaseholdRootModule);

function repositoryProvider(feature: Feature): FactoryProvider {
  if (isPlainObject(feature)) refuseUnreadOptions(feature, ['entity', 'repository']);
  const { entity, repository } = (isPlainObject(feature) ? feature : { entity: feature }) as {
    entity: EntityName<object>;
    repository?: Type;
  };
  return {
    provide: repository ?? repositoryToken(entity),
    inject: [LEASEHOLD],
    useFactory: (db: Leasehold) => (repository ? db.repository(entity, repository) : db.repository(entity)),
  };
}

export class LeaseholdModule {
  /** Creates the Leasehold for the whole app, gives each request a scope, and closes it on shutdown. */
  static forRoot(options: LeaseholdModuleOptions = {}): DynamicModule {
    takeArguments(arguments, 1, ONE_OBJECT);
    return LeaseholdModule.forRootAsync({ useFactory: () => options });
  }

  /** The same, with options that depend on other providers. */
  static forRootAsync({ imports = [], inject = [], useFactory }: AsyncOptions): DynamicModule {
    refuseUnreadOptions(takeArguments(arguments, 1, ONE_OBJECT)[0], ['useFactory', 'imports', 'inject']);
    const part = (provide: symbol, name: keyof Started): Provider => ({
      provide,
      inject: [STARTED],
      useFactory: (started: Started) => started[name],
    });
    return {
      module: LeaseholdRootModule,
      global: true,
      imports: [...imports, LeaseholdScopeModule],
      providers: [
        { provide: OPTIONS, inject, useFactory: useFactory as FactoryProvider['useFactory'] },
        {
          provide: STARTED,
          inject: [OPTIONS, ModulesContainer, { token: MikroORM, optional: true }],
          useFactory: start,
        },
        part(LEASEHOLD, 'db'),
        part(PERMISSIONS, 'permissions'),
        part(GATE, 'gate'),
        part(MIDDLEWARE, 'middleware'),
      ],
      exports: [LEASEHOLD, PERMISSIONS, GATE, MIDDLEWARE],
    };
  }

  /** Makes repositories injectable. Each item is an entity, or `{ entity, repository }` for a subclass. */
  static forFeature(features: readonly Feature[]): DynamicModule {
    takeArguments(arguments, 1, NO_OPTIONS);
    const providers = features.map(repositoryProvider);
    return { module: LeaseholdModule, providers, exports: providers };
  }
}
