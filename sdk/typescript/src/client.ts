import { randomUUID } from "node:crypto";
import { toAsk } from "./ask.js";
import { Channel } from "./channel.js";
import * as check from "./checks.js";
import type { Grant, Json } from "./common/protocol.js";
import { Held, Invalid } from "./errors.js";
import { type Guard, KeyGuard, SetGuard } from "./guard.js";
import type { Handover, Lease, LeaseSet, RunLease, Term } from "./lease.js";
import { acquire } from "./nesting.js";
import type * as O from "./options.js";
import type { Holder, Job, LockEvent, LockState, Mark, Run, RunUpdate, Snapshot } from "./records.js";
import { toEvent, toHolder, toJob, toLock, toMark, toRun } from "./records.js";
import { lead, serve } from "./serve.js";
import { type ClientOptions, readSettings } from "./settings.js";

const { signal, text, word } = check;

type Work<L, T = unknown> = (lease: L) => T | Promise<T>;
/** The options may be left out. */
type OptionsAndWork<Options, L, T = unknown> = [work: Work<L, T>] | [options: Options, work: Work<L, T>];

function split<Options, L, T>(rest: OptionsAndWork<Options, L, T>): [Partial<Options>, Work<L, T>] {
  const [options, work] = rest.length === 1 ? [{}, rest[0]] : [rest[0] ?? {}, rest[1]];
  check.callback("the work", work);
  return [options, work];
}

/** A grant can cross its caller's abort on the way from the engine. */
function unlessAborted<G extends Guard>(guards: G[], cancel?: AbortSignal): G[] {
  if (cancel?.aborted) for (const guard of guards) guard.giveBack();
  cancel?.throwIfAborted();
  return guards;
}

const signalOf = (options: O.CallOptions) => check.options(options, { signal }).signal;
/** A revoked lease still blocks its key, but its holder no longer leads. */
const leaderOf = (lock?: LockState) => lock?.holders.find((holder) => holder.state === "held") ?? null;

/** A client of Leasehold. It connects at its first call, and needs no closing. */
export class Client {
  readonly namespace: string;
  readonly #channel: Channel;

  constructor(options: ClientOptions = {}) {
    // A FakeClient brings its own channel.
    this.#channel = options instanceof Channel ? options : new Channel(readSettings(options));
    this.namespace = this.#channel.namespace;
  }

  /** Waits for the key, does the work, and releases the key with the work's outcome. The signal cancels only the wait. */
  async withLock<T>(key: string, ...rest: OptionsAndWork<O.LockOptions, Lease, T>): Promise<T> {
    const [options, work] = split(rest);
    return (await this.lock(key, options)).use(work);
  }

  /** Waits for the key. The lease renews itself until it is released. Locks are not re-entrant. */
  lock(key: string, options: O.LockOptions = {}): Promise<Lease> {
    return this.#take("lock", key, options);
  }

  /** Takes the key if it is free. It gives null only if the key is held: an outage throws. */
  async tryLock(key: string, options: O.TryLockOptions = {}): Promise<Lease | null> {
    try {
      return await this.#take("tryLock", key, options);
    } catch (error) {
      if (error instanceof Held) return null;
      throw error;
    }
  }

  /** Takes all of the keys, or none. Callers cannot deadlock, whatever order they name them in. */
  async lockAll(keys: Iterable<string>, options: O.LockAllOptions = {}): Promise<LeaseSet> {
    const ask = toAsk("lockAll", check.words("keys", keys), options, this.#channel.owner);
    const grants = await acquire(this.#channel, ask, options.signal);
    return unlessAborted([new SetGuard(this.#channel, grants)], options.signal)[0] as LeaseSet;
  }

  /** Takes those of the keys that are free, in the order given. It never waits, and may give none. */
  async claim(keys: Iterable<string>, options: O.ClaimOptions = {}): Promise<Lease[]> {
    const ask = toAsk("claim", check.words("keys", keys), options, this.#channel.owner);
    return this.#leases(await this.#channel.run("claim", [ask, options.count ?? Infinity], options.signal), options);
  }

  /** Takes over a lease from `Lease.detach`, and renews it once. It throws `LeaseLost` if the lease has ended. */
  async resume(handover: Handover, options: O.ResumeOptions = {}): Promise<Lease> {
    const { renew = true } = check.options(options, { renew: check.flag, signal });
    const [key, leaseId] = [word("handover.key", handover?.key), word("handover.leaseId", handover?.leaseId)];
    if (handover.namespace !== this.namespace) {
      throw new Invalid(`the lease is in the namespace ${handover.namespace}, and this client in ${this.namespace}`);
    }
    // A late abort must not give back a lease that the caller's handover still stands for.
    const [grant] = await this.#channel.run("resume", [key, leaseId, renew], options.signal);
    return new KeyGuard(this.#channel, grant as Grant);
  }

  /** Stands for leader, and does the work in each term. When the work ends, it resigns and stands again. */
  async lead(key: string, ...rest: OptionsAndWork<O.LeadOptions, Term>): Promise<void> {
    const [options, work] = split(rest);
    await lead(this.#channel, toAsk("lead", [word("key", key)], options, this.#channel.owner), work, options.signal);
  }

  async leader(key: string, options: O.CallOptions = {}): Promise<Holder | null> {
    return leaderOf(await this.get(key, options));
  }

  /** Gives the leader, or null for none, and then each change of leader. */
  async *observe(key: string, options: O.CallOptions = {}): AsyncGenerator<Holder | null, void> {
    let token: number | undefined;
    for await (const update of this.watch({ key: word("key", key), signal: signalOf(options) })) {
      let leader: Holder | null = null;
      if (update.kind === "snapshot") leader = leaderOf(update.locks[0]);
      else if (update.holder?.state === "held") leader = update.holder;
      else if (!update.holder || update.holder.token !== token) continue;
      if (token === (leader?.token ?? 0)) continue;
      token = leader?.token ?? 0;
      yield leader;
    }
  }

  /** Gives a snapshot, and then each event, in order and once. Once started, it outlasts any outage. */
  async *watch(options: O.WatchOptions = {}): AsyncGenerator<Snapshot | LockEvent, void> {
    const {
      key,
      prefix,
      after = "0",
    } = check.options(options, { key: word, prefix: text, after: check.revision, signal });
    if (key && prefix !== undefined) throw new Invalid("watch a key or a prefix, not both");
    for await (const update of this.#channel.stream(
      "watch",
      [{ key, prefix: prefix || undefined }, after],
      options.signal,
    )) {
      if (update.events) yield* update.events.map(toEvent);
      else yield { kind: "snapshot", revision: update.revision, locks: update.locks.map(toLock) };
    }
  }

  /** Who holds the key, and how many wait. */
  async get(key: string, options: O.CallOptions = {}): Promise<LockState> {
    return toLock((await this.#read("Get", { key: word("key", key) }, options)).lock);
  }

  /** The keys that are held, awaited or disabled. */
  async list(prefix = "", options: O.CallOptions = {}): Promise<LockState[]> {
    const request = { prefix: text("prefix", prefix) };
    return (await this.#channel.pages("List", request, "locks", Infinity, signalOf(options))).map(toLock);
  }

  /** Whether the token belongs to a live lease. */
  async check(key: string, token: number, options: O.CallOptions = {}): Promise<boolean> {
    return (await this.#read("Check", { key: word("key", key), token: check.count("token", token) }, options)).valid;
  }

  /** Past events, newest first. It logs a warning if some may be missing. */
  async history(options: O.HistoryOptions = {}): Promise<LockEvent[]> {
    const { time, words, count } = check;
    const checks = {
      key: word,
      prefix: text,
      since: time,
      until: time,
      kinds: words,
      actor: word,
      limit: count,
      signal,
    };
    const { key, prefix, since, until, kinds, actor, limit = 100 } = check.options(options, checks);
    const names = kinds?.map((kind) => `EVENT_KIND_${kind.toUpperCase()}`);
    const filters = { prefix, startTime: since, endTime: until, kinds: names, actor };
    // Older servers have only History.
    const method = Object.values(filters).some((each) => each !== undefined) ? "SearchHistory" : "History";
    return (await this.#channel.pages(method, { key, ...filters }, "events", limit, options.signal)).map(toEvent);
  }

  /** Who held the key at a past time. */
  async holdersAt(key: string, time: Date, options: O.CallOptions = {}): Promise<Holder[]> {
    const request = { key: word("key", key), time: check.time("time", time) };
    return (await this.#channel.pages("ListPastHolders", request, "holders", null, signalOf(options))).map(toHolder);
  }

  /** The `once` marks that are done. */
  async marks(prefix = "", options: O.CallOptions = {}): Promise<Mark[]> {
    const request = { prefix: text("prefix", prefix) };
    return (await this.#channel.pages("ListMarks", request, "marks", Infinity, signalOf(options))).map(toMark);
  }

  /** Is a runner of the job, and does the work in each run. An error fails its run, and the runner goes on. */
  async serve(job: string, ...rest: OptionsAndWork<O.ServeOptions, RunLease>): Promise<void> {
    const [options, work] = split(rest);
    await serve(this.#channel, toAsk("serve", [word("job", job)], options, this.#channel.owner), work, options.signal);
  }

  /** Starts a run, and gives its id. It throws `Held` if one is under way. */
  async trigger(job: string, options: O.TriggerOptions = {}): Promise<string> {
    const { args, onBehalfOf } = check.options(options, { args: check.entries(text), onBehalfOf: text, signal });
    // An older server refuses the fields that it does not know, so those that are empty stay out.
    const extras = { args: Object.keys(args ?? {}).length > 0 ? args : undefined, onBehalfOf: onBehalfOf || undefined };
    const request = { job: word("job", job), requestId: randomUUID(), ...extras };
    return (await this.#channel.run("change", ["Trigger", request], options.signal)).runId;
  }

  /** Gives a run's output from its start, and each change in it, until its last attempt has ended. */
  follow(job: string, runId: string, options: O.CallOptions = {}): AsyncGenerator<RunUpdate, void> {
    return this.#follow(job, runId, true, options);
  }

  /** Waits until the run's last attempt has ended. */
  async finished(job: string, runId: string, options: O.CallOptions = {}): Promise<Run> {
    let last: Run | undefined;
    for await (const { run } of this.#follow(job, runId, false, options)) last = run;
    return last as Run;
  }

  async job(name: string, options: O.CallOptions = {}): Promise<Job> {
    return toJob((await this.#read("GetJob", { job: word("job", name) }, options)).job);
  }

  async jobs(options: O.CallOptions = {}): Promise<Job[]> {
    return (await this.#channel.pages("ListJobs", {}, "jobs", Infinity, signalOf(options))).map(toJob);
  }

  /** Ends another's lease. It throws `LeaseLost` if that has already ended. */
  async revoke(key: string, token: number, options: O.RevokeOptions = {}): Promise<Holder> {
    const { signal: cancel, ...terms } = check.options(options, { reason: text, immediate: check.flag, signal });
    const request = { key: word("key", key), token: check.positive("token", token), ...terms };
    return toHolder((await this.#channel.run("change", ["Revoke", request], cancel)).lease);
  }

  /** Refuses new and waiting callers of the key. */
  async disable(key: string, options: O.OperatorOptions = {}): Promise<LockState> {
    return toLock((await this.#operate("Disable", { key: word("key", key) }, options)).lock);
  }

  async enable(key: string, options: O.OperatorOptions = {}): Promise<LockState> {
    return toLock((await this.#operate("Enable", { key: word("key", key) }, options)).lock);
  }

  /** Clears a done mark, and says whether there was one. */
  async forget(key: string, once: string, options: O.CallOptions = {}): Promise<boolean> {
    const request = { key: word("key", key), once: word("once", once) };
    return (await this.#channel.run("change", ["Forget", request], signalOf(options))).forgotten;
  }

  /** Ends a run, which is not tried again. One that has ended is left as it is. */
  async stopRun(job: string, runId: string, options: O.OperatorOptions = {}): Promise<Run> {
    return toRun((await this.#operate("StopRun", { job: word("job", job), runId: word("runId", runId) }, options)).run);
  }

  /** Forgets a job and its runs, and says whether there was one. */
  async deleteJob(job: string, options: O.OperatorOptions = {}): Promise<boolean> {
    return (await this.#operate("DeleteJob", { job: word("job", job) }, options)).deleted;
  }

  async #take(kind: "lock" | "tryLock", key: string, options: O.LockOptions): Promise<Lease> {
    const ask = toAsk(kind, [word("key", key)], options, this.#channel.owner);
    return this.#leases(await acquire(this.#channel, ask, options.signal), options)[0] as Lease;
  }

  #leases(grants: Grant[], options: O.TryLockOptions): Lease[] {
    const leases = grants.map((grant) => new KeyGuard(this.#channel, grant, options.once !== undefined));
    return unlessAborted(leases, options.signal);
  }

  async *#follow(
    job: string,
    runId: string,
    withOutput: boolean,
    options: O.CallOptions,
  ): AsyncGenerator<RunUpdate, void> {
    const pieces = this.#channel.stream(
      "follow",
      [word("job", job), word("runId", runId), withOutput],
      signalOf(options),
    );
    for await (const piece of pieces) yield { ...piece, run: toRun(piece.run) };
  }

  #read(method: string, request: Json, options: O.CallOptions): Promise<Json> {
    return this.#channel.run("call", [method, request], signalOf(options));
  }

  #operate(method: string, request: Json, options: O.OperatorOptions): Promise<Json> {
    const { reason } = check.options(options, { reason: text, signal });
    return this.#channel.run("change", [method, { ...request, reason }], options.signal);
  }
}
