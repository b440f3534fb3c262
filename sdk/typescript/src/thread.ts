// The application's side of the engine's thread, which all its clients share.

import { Worker } from "node:worker_threads";
import { now } from "./common/clock.js";
import type { FromEngine, Json, Level, ToEngine } from "./common/protocol.js";
import * as errors from "./errors.js";

/** The engine as one script. build.js fills it in. */
declare const ENGINE_SOURCE: string;

/** The longest that an ending program waits for its releases. */
const LINGER = 2000;

type Unstamped<T = ToEngine> = T extends unknown ? Omit<T, "now"> : never;
type Reply = FromEngine & { kind: "value" | "error" };

export type Log = (level: Level, text: string) => void;

/** What the thread tells the owner of a lease. */
export interface Owner {
  onLoss(): void;
  onThreadEnd(): void;
  onCleanExit(): void;
}

let current: Thread | undefined;

export function thread(): Thread {
  current ??= new Thread();
  return current;
}

/** The application's flags stay behind. They could load its hooks there, or have the script read as an ES module. */
function startWorker(): Worker {
  const { NODE_OPTIONS, ...env } = process.env;
  // Newer Node chooses the authorities to trust for each thread.
  if (`${NODE_OPTIONS} ${process.execArgv}`.includes("--use-system-ca")) env.NODE_USE_SYSTEM_CA = "1";
  return new Worker(ENGINE_SOURCE, { eval: true, execArgv: [], env });
}

export class Thread {
  /** By the id of the grant. */
  readonly owners = new Map<number, Owner>();
  readonly #worker = startWorker();
  readonly #awaited = new Map<number, { settle(reply: Reply): void; log: Log }>();
  /** Messages wait here until the engine is up, so that the clock reading in each is fresh. */
  #unsent: Unstamped[] | undefined = [];
  #failure: Json | undefined;
  #lastId = 0;
  #busy = 0;

  constructor() {
    this.#worker.on("message", (message) => this.#receive(message));
    this.#worker.on("error", (error) => this.#end(String(error)));
    this.#worker.on("exit", () => this.#end("it was stopped"));
    this.#worker.unref();
    process.on("exit", this.#onExit);
  }

  newId(): number {
    return ++this.#lastId;
  }

  post(message: Unstamped): void {
    if (this.#unsent) this.#unsent.push(message);
    else this.#worker.postMessage({ ...message, now: now() });
  }

  /** Posts a message, and waits for its reply. The signal has the engine give up, which it does at once. */
  async ask(message: Unstamped & { id: number }, log: Log, signal?: AbortSignal): Promise<unknown> {
    const { id } = message;
    if (this.#failure) throw revive(this.#failure);
    this.post(message);
    const cancel = () => this.post({ kind: "cancel", id });
    signal?.addEventListener("abort", cancel);
    const reply = await this.keepAlive(() => new Promise<Reply>((settle) => this.#awaited.set(id, { settle, log })));
    signal?.removeEventListener("abort", cancel);
    if (reply.kind === "value") return reply.value;
    signal?.throwIfAborted();
    throw revive(reply.fields);
  }

  /** The process does not end during the work, even if that waits for nothing but the engine. */
  async keepAlive<T>(work: () => T | Promise<T>): Promise<T> {
    if (this.#busy++ === 0) this.#worker.ref();
    try {
      return await work();
    } finally {
      if (--this.#busy === 0) this.#worker.unref();
    }
  }

  #receive(message: FromEngine): void {
    if (message.kind === "ready") {
      const unsent = this.#unsent ?? [];
      this.#unsent = undefined;
      for (const each of unsent) this.post(each);
    } else if (message.kind === "lost") {
      this.owners.get(message.id)?.onLoss();
    } else if (message.kind === "log") {
      this.#awaited.get(message.id)?.log(message.level, message.text);
    } else {
      this.#awaited.get(message.id)?.settle(message);
      this.#awaited.delete(message.id);
    }
  }

  /** Nothing renews the leases now, or watches their deadlines. Later calls start a new thread. */
  #end(why: string): void {
    if (this.#failure) return;
    const fields = { name: "LeaseholdError", message: `the client's thread has ended: ${why}` };
    this.#failure = fields;
    current = undefined;
    process.off("exit", this.#onExit);
    for (const [id, { settle }] of this.#awaited) settle({ kind: "error", id, fields });
    for (const owner of this.owners.values()) owner.onThreadEnd();
  }

  readonly #onExit = (code: number): void => {
    if (this.#unsent) return;
    if (code === 0) for (const owner of this.owners.values()) owner.onCleanExit();
    const flag = new Int32Array(new SharedArrayBuffer(4));
    this.post({ kind: "drain", flag });
    Atomics.wait(flag, 0, 0, LINGER);
  };
}

/** An error of the engine's, made afresh so that it has this thread's classes and the caller's stack. */
function revive({ name, message, ...fields }: Json): Error {
  const Kind = Object.entries(errors).find(([each]) => each === name)?.[1];
  return Kind ? Object.assign(new Kind(message), fields) : new errors.LeaseholdError(`${name}: ${message}`);
}
