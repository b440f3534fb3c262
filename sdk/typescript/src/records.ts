// What the service shows of locks, events and jobs. Times are the database's, and for display.

import { type Json, milliseconds } from "./common/protocol.js";

/** A lease as anyone may see it. */
export interface Holder {
  key: string;
  owner: string;
  token: number;
  shared: boolean;
  /** All but the last keep the key taken. */
  state: "held" | "revoked" | "cooling" | "ended";
  metadata: Record<string, string>;
  since?: Date;
  until?: Date;
}

/** A key, and who holds and awaits it. */
export interface LockState {
  key: string;
  holders: Holder[];
  waiters: number;
  disabled: boolean;
  disabledReason: string;
}

/** Every watched key that is not simply free. It replaces all that the watcher knew. */
export interface Snapshot {
  kind: "snapshot";
  /** A 64-bit number, as text so that it is exact. */
  revision: string;
  locks: LockState[];
}

/** Later servers may add kinds. */
export type EventKind =
  | ("acquired" | "released" | "expired" | "revoked" | "disabled" | "enabled" | "forgotten")
  | ("triggered" | "skipped" | "lapsed" | "deleted" | "rescheduled");

/** One change to one key. */
export interface LockEvent {
  kind: EventKind;
  /** A 64-bit number, as text so that it is exact. */
  revision: string;
  key: string;
  time?: Date;
  holder?: Holder;
  outcome?: "succeeded" | "failed";
  message: string;
  actor: string;
  onBehalfOf: string;
  runId: string;
  /** For a grant, how long its caller stood in line, if it did. */
  waitedMs?: number;
}

/** A `once` mark that is done. */
export interface Mark {
  key: string;
  once: string;
  /** Unset if it stays done until it is forgotten. */
  until?: Date;
}

/** One run of a job. */
export interface Run {
  id: string;
  state: "pending" | "running" | "succeeded" | "failed" | "lost" | "skipped" | "lapsed";
  scheduled: boolean;
  triggeredBy: string;
  onBehalfOf: string;
  args: Record<string, string>;
  /** From 1. */
  attempt: number;
  runner: string;
  token: number;
  message: string;
  progress?: { fraction?: number; message: string };
  /** For a scheduled run, the time that it is for, even if it catches up later. */
  triggered?: Date;
  started?: Date;
  ended?: Date;
  stoppedBy: string;
  /** It was told to stop and its work goes on, so it is still `running` and keeps its key. */
  stopping: boolean;
  /** It reached its `maxHold`. */
  timedOut: boolean;
  /** It has been under way for longer than its runner's `alertAfter`. */
  tooLong: boolean;
}

/** What is new in a run that is followed. */
export interface RunUpdate {
  run: Run;
  /** The attempt that wrote `output`. */
  attempt: number;
  /** Any text at all: never show it as markup. */
  output: string;
  /** How many bytes before `output` were not kept. */
  skipped: number;
}

export interface Job {
  name: string;
  cron: string;
  timeZone: string;
  nextRun?: Date;
  /** Each parameter's default, or null if it is required. */
  params: Record<string, string | null>;
  runners: string[];
  /** The last 20, newest first. */
  runs: Run[];
  disabled: boolean;
  overdue: boolean;
  runnersDisagree: boolean;
  warnings: string[];
}

const date = (text?: string) => (text ? new Date(text) : undefined);
const word = <T>(name: unknown) =>
  String(name)
    .replace(/^(LEASE_STATE|EVENT_KIND|RUN_STATE|OUTCOME)_/, "")
    .toLowerCase() as T;

export function toHolder(lease: Json): Holder {
  return {
    key: lease.key,
    owner: lease.owner,
    token: Number(lease.token),
    shared: lease.mode === "MODE_SHARED",
    state: word(lease.state),
    metadata: lease.metadata ?? {},
    since: date(lease.acquireTime),
    until: date(lease.expireTime),
  };
}

export function toLock({ key, holders, waiterCount, disabled, disabledReason }: Json): LockState {
  return { key, holders: holders.map(toHolder), waiters: waiterCount, disabled, disabledReason };
}

export function toEvent(event: Json): LockEvent {
  return {
    kind: word(event.kind),
    revision: event.revision,
    key: event.key,
    time: date(event.eventTime),
    holder: event.lease && toHolder(event.lease),
    outcome: event.outcome === "OUTCOME_UNSPECIFIED" ? undefined : word(event.outcome),
    message: event.message,
    actor: event.actor,
    onBehalfOf: event.onBehalfOf ?? "",
    runId: event.runId,
    waitedMs: event.waited && milliseconds(event.waited),
  };
}

export function toMark({ key, once, expireTime }: Json): Mark {
  return { key, once, until: date(expireTime) };
}

export function toRun(run: Json): Run {
  return {
    id: run.runId,
    state: word(run.state),
    scheduled: run.scheduled,
    triggeredBy: run.triggeredBy,
    onBehalfOf: run.onBehalfOf ?? "",
    args: run.args ?? {},
    attempt: run.attempt ?? 1,
    runner: run.runner,
    token: Number(run.token),
    message: run.message,
    progress: run.progress,
    triggered: date(run.triggerTime),
    started: date(run.startTime),
    ended: date(run.endTime),
    stoppedBy: run.stoppedBy ?? "",
    stopping: run.stopping ?? false,
    timedOut: run.timedOut ?? false,
    tooLong: run.tooLong ?? false,
  };
}

export function toJob(job: Json): Job {
  return {
    name: job.name,
    cron: job.schedule,
    timeZone: job.timeZone,
    nextRun: date(job.nextRunTime),
    params: Object.fromEntries((job.parameters ?? []).map((each: Json) => [each.name, each.defaultValue ?? null])),
    runners: job.runners.map((runner: Json) => runner.owner),
    runs: job.runs.map(toRun),
    disabled: job.lock?.disabled ?? false,
    overdue: job.overdue ?? false,
    runnersDisagree: job.runnersDisagree ?? false,
    warnings: job.warnings ?? [],
  };
}
