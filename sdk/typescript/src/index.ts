export { Client } from "./client.js";
export type { Duration } from "./duration.js";
export * from "./errors.js";
export type * from "./lease.js";
export type * from "./options.js";
export type { EventKind, Holder, Job, LockEvent, LockState, Mark, Run, RunUpdate, Snapshot } from "./records.js";
export type { ClientOptions, Logger } from "./settings.js";
