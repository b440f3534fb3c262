/// <reference lib="esnext.disposable" preserve="true" />

import type { Run } from "./records.js";

/** How the work went. Only a success makes a `once` mark done. */
export interface Outcome {
  succeeded?: boolean;
  /** Kept in the history. */
  message?: string;
}

/** The right to work. `signal`, `lost`, `remainingMs` and `check` read the clock, and call no server. */
export interface Tenure {
  /** It aborts with `LeaseLost` when the lease is lost or released. */
  readonly signal: AbortSignal;
  readonly lost: boolean;
  /** For how long the work is safe even if no renewal comes. */
  readonly remainingMs: number;
  /** Throws `LeaseLost` if the lease is lost. */
  check(): void;
}

/** Leaving an `await using` block releases it with no outcome, since a block cannot tell how its work went. */
export interface Releasable extends AsyncDisposable {
  /** Does the work, and releases with its outcome. It throws the work's error, or else `LeaseLost` after a loss. */
  use<T>(work: (lease: this) => T | Promise<T>): Promise<T>;
  /** It throws `LeaseLost` unless the lease was held to the end. A second call does nothing. */
  release(outcome?: Outcome): Promise<void>;
}

/** A lease that the client releases when its callback ends. */
export interface Term extends Tenure {
  readonly key: string;
  /** The fencing token. Send it with each write. Tokens are below 2^53, so it is exact. */
  readonly token: number;
}

export interface Lease extends Term, Releasable {
  /** Stops renewing, and gives what `Client.resume` needs in any process. Here the lease counts as lost. */
  detach(): Handover;
}

/** Whoever has it can renew and release the lease, so keep it as a secret. It survives JSON. */
export interface Handover {
  namespace: string;
  key: string;
  leaseId: string;
}

/** Leases on several keys. It is lost as soon as one of them is. */
export interface LeaseSet extends Tenure, Releasable {
  /** Each key's fencing token. */
  readonly tokens: ReadonlyMap<string, number>;
}

/** The lease of a job's run. Its `progress` and `write` never block or fail, and are sent while the work blocks. */
export interface RunLease extends Term {
  readonly run: Run;
  /** The run's arguments, with their defaults. */
  readonly args: Readonly<Record<string, string>>;
  /** Says how far the run has come. `fraction` is from 0 to 1. */
  progress(fraction: number | undefined, message?: string): void;
  /** Adds to the run's output, if the runner has `keepOutput`. */
  write(output: string | Uint8Array): void;
}
