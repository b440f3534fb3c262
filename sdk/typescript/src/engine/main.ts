// The engine's thread. It makes every call and keeps every timer, so that neither a blocked event loop nor fake
// timers in the application can hold up a renewal or a waiter's repeat.

import { setMaxListeners } from "node:events";
import { parentPort } from "node:worker_threads";
import { catchUp } from "../common/clock.js";
import type { ToEngine } from "../common/protocol.js";
import { operations } from "./operations.js";
import { type Caller, post } from "./port.js";
import { drained } from "./release.js";
import { Service } from "./service.js";

/** Past this many, the oldest is dropped. Its leases keep it, and its client gets a new one. */
const MOST_SERVICES = 1000;

/** Clients with the same settings share their connections. */
const services = new Map<string, Service>();
const requests = new Map<number, { cancel: AbortController; stream?: AsyncGenerator }>();

function serviceFor(settings: string): Service {
  const service = services.get(settings) ?? new Service(JSON.parse(settings));
  if (services.set(settings, service).size > MOST_SERVICES) services.delete(services.keys().next().value as string);
  return service;
}

async function reply(id: number, result: unknown, isLast: boolean): Promise<void> {
  try {
    post({ kind: "value", id, value: await result });
    if (isLast) requests.delete(id);
  } catch (error) {
    requests.delete(id);
    const { name, message } = error as Error;
    post({ kind: "error", id, fields: { ...(error as Error), name, message } });
  }
}

function start({ id, settings, operation, args }: ToEngine & { kind: "start" }): void {
  const run = operations[operation as keyof typeof operations] as (caller: Caller, ...args: unknown[]) => unknown;
  const service = serviceFor(settings);
  if (id === undefined) return void run({ service, log() {} }, ...args);
  const cancel = new AbortController();
  const result = run(
    { service, signal: cancel.signal, log: (level, text) => post({ kind: "log", id, level, text }) },
    ...args,
  );
  const stream = Symbol.asyncIterator in Object(result) ? (result as AsyncGenerator) : undefined;
  requests.set(id, { cancel, stream });
  void reply(id, stream ? stream.next() : result, !stream);
}

function receive(message: ToEngine): void {
  catchUp(message.now);
  if (message.kind === "start") start(message);
  else if (message.kind === "drain") void drain(message.flag);
  else {
    const request = requests.get(message.id);
    if (message.kind === "cancel") request?.cancel.abort();
    else if (message.kind === "next") void reply(message.id, request?.stream?.next(), false);
    else void reply(message.id, request?.stream?.return(undefined), true);
  }
}

async function drain(flag: Int32Array): Promise<void> {
  await drained();
  Atomics.store(flag, 0, 1);
  Atomics.notify(flag, 0);
}

// A run's late answers may each listen to one signal.
setMaxListeners(100);
parentPort?.on("message", receive);
post({ kind: "ready" });
