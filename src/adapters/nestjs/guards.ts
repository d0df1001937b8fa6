import {
  applyDecorators,
  type CanActivate,
  Dependencies,
  type ExecutionContext,
  ForbiddenException,
  mixin,
  ServiceUnavailableException,
  SetMetadata,
  type Type,
  UnauthorizedException,
  UseGuards,
} from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { LeaseholdError } from '../../../cache/errors.ts';
import { invalidOption } from '../../../cache/settings.ts';
import type { Leasehold } from '../../../repositories/leasehold.ts';
import { type Admission, admitWhenSynced, type Gate, type RouteOptions } from '../gate.ts';
import { Refusal } from '../refusal.ts';
import { GATE, LEASEHOLD } from './tokens.ts';

const STRICT_READS = Symbol('STRICT_READS');
const EXCEPTIONS = { 401: UnauthorizedException, 403: ForbiddenException, 503: ServiceUnavailableException };

function asActivation(admission: Promise<void>): Promise<boolean> {
  return admission.then(
    () => true,
    (error: unknown) => {
      throw error instanceof Refusal
        ? new EXCEPTIONS[error.status](undefined, { cause: error.cause })
        : error;
    },
  );
}

/** A guard that answers 401, 403 or 503: `@UseGuards(AuthGuard('jwt'), PermissionGuard('article:edit'))`. */
export function PermissionGuard<Name extends string = string, Request = never>(
  permission: NoInfer<Name>,
  options?: RouteOptions<Request>,
): Type<CanActivate> {
  class Guard implements CanActivate {
    readonly #admit: Admission<unknown>;
    readonly #admitStrictly: Admission<unknown>;
    readonly #reflector: Reflector;

    constructor(gate: Gate<unknown> | null, reflector: Reflector) {
      if (!gate)
        throw invalidOption('permissions of LeaseholdModule', 'set, since a route requires a permission');
      this.#admit = gate(permission, options);
      this.#admitStrictly =
        options?.consistency === 'bypass'
          ? this.#admit
          : gate(permission, { ...options, consistency: 'strict' });
      this.#reflector = reflector;
    }

    canActivate(context: ExecutionContext): Promise<boolean> {
      // Elsewhere the "request" is the sender's own message, which could name any user.
      if (context.getType() !== 'http') {
        throw new LeaseholdError(
          'INVALID_ARGUMENT',
          `This guard is for HTTP routes. In a ${context.getType()} handler, call permissions.can() yourself.`,
        );
      }
      // This guard may run before that of @StrictReads(), as a class's does before a method's.
      const isStrict = this.#reflector.getAllAndOverride(STRICT_READS, [
        context.getHandler(),
        context.getClass(),
      ]);
      return asActivation(
        (isStrict ? this.#admitStrictly : this.#admit)(context.switchToHttp().getRequest()),
      );
    }
  }
  Dependencies(GATE, Reflector)(Guard);
  return mixin(Guard);
}

/** Guards a controller or a route. It brings its own guard, and where there are several, all must hold. */
export function RequirePermission<Name extends string = string, Request = never>(
  permission: NoInfer<Name>,
  options?: RouteOptions<Request>,
): ClassDecorator & MethodDecorator {
  return UseGuards(PermissionGuard(permission, options));
}

/** The permission checks and the handler of a route see all that was committed before the request. */
export function StrictReads(): ClassDecorator & MethodDecorator {
  class Guard implements CanActivate {
    readonly #admit: () => Promise<void>;

    constructor(db: Leasehold) {
      this.#admit = admitWhenSynced(db);
    }

    canActivate(): Promise<boolean> {
      return asActivation(this.#admit());
    }
  }
  Dependencies(LEASEHOLD)(Guard);
  return applyDecorators(SetMetadata(STRICT_READS, true), UseGuards(mixin(Guard)));
}
