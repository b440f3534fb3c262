// The service's rules for locks, in memory, for FakeClient. test/locks.test.js holds both to the same tests.

import { now } from "../common/clock.js";
import { type Json, MAX_BATCH, milliseconds, protoDuration, seatsOf } from "../common/protocol.js";
import { AlreadyDone, Invalid, LeaseholdError, LeaseLost } from "../errors.js";
import { held } from "./status.js";

/** While any wait, this is how often the line looks for leases and waits that have run out. */
const TICK = 10;

interface Entry {
  key: string;
  token: number;
  request: Json;
  since: number;
  until: number;
}

interface Waiter {
  keys: string[];
  request: Json;
  sent: number;
  resolve(answer: Json): void;
  reject(error: unknown): void;
}

const span = (text: string | undefined, usual: number) => (text ? milliseconds(text) : usual);
const ttlOf = (request: Json) => span(request.ttl, 15_000);
const timestamp = (time: number) => new Date(Date.now() + time - now()).toISOString();
const blocksUntil = ({ since, until, request }: Entry) => Math.max(until, since + span(request.minHold, 0));
const markOf = (key: string, { once }: Json) => JSON.stringify([key, once]);

export class Memory {
  readonly #leases = new Map<string, Entry[]>();
  /** By lease id, in order of arrival. A repeat takes over its place. */
  readonly #line = new Map<string, Waiter>();
  readonly #doneUntil = new Map<string, number>();
  #lastToken = 0;
  #timer: NodeJS.Timeout | undefined;

  async call(method: string, request: Json, signal?: AbortSignal): Promise<Json> {
    signal?.throwIfAborted();
    switch (method) {
      case "Acquire":
      case "AcquireAll":
        return this.#acquire(request, signal);
      case "Claim": {
        const isFree = (key: string) => this.#hasRoom(key, request) && !this.#waiters(key);
        const keys = checkedKeys(request).filter((key) => isFree(key) && !this.#isDone(key, request));
        return this.#grant(keys.slice(0, request.count), request, now());
      }
      case "Renew":
        return this.#renew(request) ?? Promise.reject(new LeaseLost("the lease has ended"));
      case "BatchRenew":
        return { responses: request.requests.map((each: Json) => this.#renew(each) ?? {}) };
      case "BatchRelease":
        return { responses: request.requests.map((each: Json) => this.#release(each)) };
      case "Check":
        return { valid: this.#holders(request.key).some((each) => each.token === request.token && now() < each.until) };
      case "Get":
        return { lock: this.#show(request.key) };
      case "List": {
        const all = new Set([...this.#leases.keys(), ...[...this.#line.values()].flatMap((each) => each.keys)]);
        const keys = [...all].filter((key) => key.startsWith(request.prefix)).sort();
        return { locks: keys.map((key) => this.#show(key)).filter((lock) => lock.holders[0] || lock.waiterCount) };
      }
    }
    throw lacks(method);
  }

  free(key: string): void {
    if (this.#holders(key).length === 0) throw new Invalid(`nobody holds ${JSON.stringify(key)}`);
    this.#leases.delete(key);
    this.#advance();
  }

  #acquire(request: Json, signal?: AbortSignal): Promise<Json> {
    return new Promise((resolve, reject) => {
      this.#line.set(request.leaseId, { keys: checkedKeys(request), request, sent: now(), resolve, reject });
      signal?.addEventListener("abort", () => {
        this.#line.delete(request.leaseId);
        reject(signal.reason);
      });
      this.#advance();
    });
  }

  /** Answers each waiter that need wait no longer. */
  #advance(): void {
    const awaited = new Set<string>();
    for (const [id, { keys, request, sent, resolve, reject }] of this.#line) {
      const busy = keys.find((key) => awaited.has(key) || !this.#hasRoom(key, request));
      const isDone = keys.some((key) => this.#isDone(key, request));
      if (busy && !isDone && now() < sent + span(request.wait, 0)) {
        for (const key of keys) awaited.add(key);
        continue;
      }
      this.#line.delete(id);
      if (isDone) reject(new AlreadyDone(`${JSON.stringify(request.once)} is already done`));
      else if (busy) reject(this.#refusal(busy));
      else resolve(this.#grant(keys, request, sent));
    }
    clearTimeout(this.#timer);
    if (this.#line.size > 0) this.#timer = setTimeout(() => this.#advance(), TICK);
  }

  #holders(key: string): Entry[] {
    return this.#leases.get(key)?.filter((each) => now() < blocksUntil(each)) ?? [];
  }

  #waiters(key: string): number {
    return [...this.#line.values()].filter(({ keys }) => keys.includes(key)).length;
  }

  #hasRoom(key: string, request: Json): boolean {
    const taken = this.#holders(key).map((each) => seatsOf(each.request));
    return taken.length < Math.min(seatsOf(request), ...taken);
  }

  #isDone(key: string, request: Json): boolean {
    return now() < (this.#doneUntil.get(markOf(key, request)) ?? 0);
  }

  #grant(keys: string[], request: Json, sent: number): Json {
    const renewals = keys.map((key) => {
      const entry = { key, token: ++this.#lastToken, request, since: now(), until: 0 };
      this.#leases.set(key, [...this.#holders(key), entry]);
      return extend(entry, sent);
    });
    return { leases: renewals.map(({ lease }) => lease), validFor: renewals[0]?.validFor };
  }

  #find({ key, leaseId }: Json): Entry | undefined {
    return this.#holders(key).find((each) => each.request.leaseId === leaseId && now() < each.until);
  }

  #renew(request: Json): Json | undefined {
    const entry = this.#find(request);
    return entry && extend(entry, now());
  }

  #release(report: Json): Json {
    const entry = this.#find(report);
    if (!entry) return { released: false };
    const { key, request } = entry;
    entry.until = 0;
    if (report.unused) entry.request = { ...request, minHold: undefined };
    if (request.once && report.outcome === "OUTCOME_SUCCEEDED") {
      this.#doneUntil.set(markOf(key, request), now() + span(request.remember, Infinity));
    }
    this.#advance();
    return { released: true };
  }

  #show(key: string): Json {
    const holders = this.#holders(key).map(show);
    return { key, holders, waiterCount: this.#waiters(key), disabled: false, disabledReason: "" };
  }

  #refusal(key: string): Error {
    const { holders, waiterCount } = this.#show(key);
    const { owner, token, acquireTime, expireTime } = holders[0] ?? {};
    const facts = { key, owner, token, acquire_time: acquireTime, expire_time: expireTime, waiters: waiterCount };
    return held(`${JSON.stringify(key)} is held or awaited by others`, facts);
  }
}

export function lacks(method: string): Error {
  return new LeaseholdError(`a FakeClient has no ${method}: test this with startDevServer`);
}

function extend(entry: Entry, sent: number): Json {
  entry.until = Math.min(now() + ttlOf(entry.request), entry.since + span(entry.request.maxHold, Infinity));
  return { lease: show(entry), validFor: protoDuration(entry.until - sent) };
}

function show(entry: Entry): Json {
  const { key, token, request, since, until } = entry;
  const { owner, mode, metadata } = request;
  const state = now() < until ? "LEASE_STATE_HELD" : "LEASE_STATE_COOLING";
  const times = { acquireTime: timestamp(since), expireTime: timestamp(blocksUntil(entry)) };
  return { key, owner, token, mode, metadata, state, ttl: protoDuration(ttlOf(request)), ...times };
}

function checkedKeys(request: Json): string[] {
  const keys: string[] = request.keys ?? [request.key];
  if (keys.length < 1 || keys.length > MAX_BATCH) throw new Invalid(`a call takes 1 to ${MAX_BATCH} keys`);
  if (keys.some((key) => Buffer.byteLength(key) > 512 || /\p{Cc}|^\s|\s$/u.test(key))) {
    throw new Invalid("a key has up to 512 bytes, no control characters, and no space at either end");
  }
  if (Math.min(ttlOf(request), span(request.maxHold, Infinity)) < 100) {
    throw new Invalid("ttl and maxHold must be at least 100 ms");
  }
  return keys;
}

/** By namespace. They outlive their services, which the engine may drop. */
const memories = new Map<string, Memory>();

export function memoryOf(namespace: string): Memory {
  const memory = memories.get(namespace) ?? new Memory();
  memories.set(namespace, memory);
  return memory;
}
