export interface Finding {
  readonly status: 'ok' | 'fault' | 'skipped';
  readonly message: string;
  readonly remedy?: string;
}

export function ok(message: string): Finding {
  return { status: 'ok', message };
}

export function skipped(message: string): Finding {
  return { status: 'skipped', message };
}

export function fault(message: string, remedy: string): Finding {
  return { status: 'fault', message, remedy };
}

export function isFault({ status }: Finding): boolean {
  return status === 'fault';
}
