// The options of the client's methods.

import type { Duration } from "./duration.js";
import type { EventKind } from "./records.js";

export interface CallOptions {
  /** Cancels the call, which then throws the signal's reason. */
  signal?: AbortSignal;
}

export interface LeaseOptions {
  /** How long the lease outlives its last renewal. By default 15 s. */
  ttl?: Duration;
  /** Ends the lease this long after its grant, in case the work hangs. */
  maxHold?: Duration;
  owner?: string;
  /** Shown with the lease. */
  metadata?: Record<string, string>;
}

interface MarkOptions {
  /** A mark such as a version. Once work with this key and mark has succeeded, it is not done again. */
  once?: string;
  /** How long the mark stays done. By default, until it is forgotten. */
  remember?: Duration;
}

interface WaitOptions {
  /** How long to wait in line before throwing `Held`. By default, for as long as it takes. */
  wait?: Duration;
}

export interface TryLockOptions extends LeaseOptions, MarkOptions, CallOptions {
  /** Takes it as a reader. */
  shared?: boolean;
  /** Takes it as one of at most so many holders. */
  limit?: number;
  /** Keeps the key taken this long, even if it is released sooner. */
  minHold?: Duration;
  /** With `false`, nothing renews the lease, and it is lost after its TTL. */
  renew?: boolean;
}

export interface LockOptions extends TryLockOptions, WaitOptions {}

export interface LockAllOptions extends LeaseOptions, WaitOptions, CallOptions {
  shared?: boolean;
}

export interface ClaimOptions extends LeaseOptions, MarkOptions, CallOptions {
  /** The most keys to take. By default, all that are free. */
  count?: number;
}

export interface LeadOptions extends LeaseOptions {
  /** Ends the campaign. It also aborts the signal of a term under way, whose lease is kept until its work has ended. */
  signal?: AbortSignal;
}

export interface ServeOptions extends LeaseOptions {
  /** With none, the job runs only when it is triggered. */
  cron?: string;
  /** An IANA name such as `Europe/Paris`. By default UTC. */
  timeZone?: string;
  /** A scheduled time that was missed runs late, if it is no older than this. */
  catchUp?: Duration;
  /** How many more attempts a run gets if it fails or is lost. */
  retries?: number;
  /** The name of each parameter, with its default, or `null` if it is required. */
  params?: Record<string, string | null>;
  /** Has the service keep what the work gives to `write`, and the stack of a failure. */
  keepOutput?: boolean;
  /** A run that is under way for longer is shown as too long. */
  alertAfter?: Duration;
  /** Has the runner finish a run under way, and leave. */
  signal?: AbortSignal;
}

export interface ResumeOptions extends CallOptions {
  /** With `false`, the lease is renewed only by this call. */
  renew?: boolean;
}

/** With neither `key` nor `prefix`, the whole namespace. */
export interface WatchOptions extends CallOptions {
  key?: string;
  prefix?: string;
  /** Starts after this revision, with no snapshot if the history reaches back so far. */
  after?: string;
}

/** An event must pass every filter that is set. */
export interface HistoryOptions extends CallOptions {
  key?: string;
  prefix?: string;
  since?: Date;
  until?: Date;
  kinds?: EventKind[];
  actor?: string;
  /** By default 100. */
  limit?: number;
}

export interface TriggerOptions extends CallOptions {
  args?: Record<string, string>;
  /** The person who asked, for the history. */
  onBehalfOf?: string;
}

export interface OperatorOptions extends CallOptions {
  /** Kept in the history. */
  reason?: string;
}

export interface RevokeOptions extends OperatorOptions {
  /** Frees the key now, and not at the lease's expiry. For a holder that is known to be dead. */
  immediate?: boolean;
}
