// What passes between the application's thread and the engine's.

/** A message of the JSON API. */
// biome-ignore lint/suspicious/noExplicitAny: its shape is the .proto files', and records.ts gives it types.
export type Json = Record<string, any>;

/** The most keys, requests or items that the service takes in one call. */
export const MAX_BATCH = 1000;
/** The service keeps no more than this of an attempt's output, so nothing older need be sent. */
export const KEPT_OUTPUT = 64 << 10;

export interface Endpoint {
  host: string;
  port: number;
  secure: boolean;
  authority: string;
}

export interface TlsFiles {
  caCert?: string;
  clientCert?: string;
  clientKey?: string;
}

export interface Settings {
  endpoints: Endpoint[];
  namespace: string;
  timeout: number;
  tls: TlsFiles;
  apiKey?: string;
  apiKeyFile?: string;
  /** For a FakeClient: the engine answers each call itself. */
  inMemory?: boolean;
}

/** What a caller asks for. `terms` are fields of the request. Times are in milliseconds. */
export interface Ask {
  method: "Acquire" | "AcquireAll" | "Claim" | "NextRun";
  keys: string[];
  terms: Json;
  wait: number;
  maxHold: number;
  renew: boolean;
}

/** A lease that the engine keeps. `id` names it between the threads, and `memory` is its Standing. */
export interface Grant {
  id: number;
  key: string;
  token: number;
  leaseId: string;
  renews: boolean;
  seats: number;
  memory: SharedArrayBuffer;
}

export type Level = "info" | "warn";

/** A request with no `id` gets no reply. `settings` is their JSON, by which the engine finds the client's service. */
export type ToEngine = { now: number } & (
  | { kind: "start"; id?: number; settings: string; operation: string; args: unknown[] }
  | { kind: "next" | "cancel" | "close"; id: number }
  | { kind: "drain"; flag: Int32Array }
);

export type FromEngine =
  | { kind: "ready" }
  | { kind: "value"; id: number; value: unknown }
  | { kind: "error"; id: number; fields: Json }
  | { kind: "log"; id: number; level: Level; text: string }
  | { kind: "lost"; id: number };

export function chunks<T>(items: readonly T[]): T[][] {
  const count = Math.ceil(items.length / MAX_BATCH);
  return Array.from({ length: count }, (_, index) => items.slice(index * MAX_BATCH, (index + 1) * MAX_BATCH));
}

/** How many may hold a key together, by a request or a lease. */
export function seatsOf({ mode, limit }: Json): number {
  return mode === "MODE_SHARED" ? (limit ?? Infinity) : 1;
}

/** Reads a duration of the API, such as "1.5s". */
export function milliseconds(text: string): number {
  return Number.parseFloat(text) * 1000;
}

export function protoDuration(milliseconds: number): string {
  return `${(milliseconds / 1000).toFixed(6)}s`;
}

/** Makes any text one that the service takes: whole characters, no control codes but tab and newline, and short. */
export function fit(text: string, bytes: number): string {
  const buffer = Buffer.alloc(bytes);
  const { written } = new TextEncoder().encodeInto(text.slice(0, bytes).replace(/[^\P{Cc}\t\n]/gu, " "), buffer);
  return buffer.toString("utf8", 0, written);
}
