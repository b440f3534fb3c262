// The conformance suite's driver. docs/writing-a-client.md describes its commands and events.

import { createInterface } from "node:readline";
import * as leasehold from "leasehold";
import { doWork, type Work } from "./ledger.js";

interface Command {
  op: keyof typeof operations;
  id: number;
  key: string;
  keys: string[];
  job: string;
  prefix: string;
  kind: "lock" | "shared" | "all" | "claim" | "elect";
  work: Work;
  ttl: number;
  wait?: number;
  min_hold?: number;
  max_hold?: number;
  owner?: string;
  once?: string;
  outcome?: string;
  limit?: number;
  count?: number;
  retries?: number;
  cron?: string;
  params?: Record<string, string | null>;
  keep_output?: boolean;
  args?: Record<string, string>;
  on_behalf_of?: string;
}

const ERRORS = new Map<unknown, string>([
  [leasehold.Held, "held"],
  [leasehold.LeaseLost, "lost"],
  [leasehold.Unavailable, "unavailable"],
  [leasehold.AlreadyDone, "already_done"],
  [leasehold.Disabled, "disabled"],
  [leasehold.Invalid, "invalid"],
  [leasehold.Denied, "denied"],
]);

const client = new leasehold.Client();
const leases = new Map<number, { lease: leasehold.Lease; onLoss(): void }>();
const cancels = new Map<number, AbortController>();

const emit = (event: string, id?: number, fields?: object) => console.log(JSON.stringify({ event, id, ...fields }));
const duration = (seconds?: number) => (seconds === undefined ? undefined : { seconds });

function cancellable(id: number): AbortSignal {
  const controller = new AbortController();
  cancels.set(id, controller);
  return controller.signal;
}

function held(id: number) {
  const entry = leases.get(id);
  if (!entry) throw new Error(`no lease has the id ${id}`);
  return entry;
}

const operations = {
  async acquire({ id, key, ttl, wait, owner, once, min_hold, max_hold }: Command) {
    const times = {
      ttl: duration(ttl),
      wait: duration(wait),
      minHold: duration(min_hold),
      maxHold: duration(max_hold),
    };
    const lease = await client.lock(key, { ...times, owner, once, signal: cancellable(id) });
    const onLoss = () => emit("lost", id);
    leases.set(id, { lease, onLoss });
    emit("granted", id, { token: lease.token });
    if (lease.signal.aborted) onLoss();
    else lease.signal.addEventListener("abort", onLoss);
  },

  async cancel({ id }: Command) {
    cancels.get(id)?.abort();
  },

  async check({ id }: Command) {
    const { lease } = held(id);
    emit("checked", id, { held: !lease.lost, remaining: lease.remainingMs / 1000 });
  },

  async release({ id, outcome }: Command) {
    const { lease, onLoss } = held(id);
    lease.signal.removeEventListener("abort", onLoss);
    await lease.release({ succeeded: outcome === undefined ? undefined : outcome === "succeeded" });
    emit("released", id);
  },

  async watch({ id, prefix }: Command) {
    for await (const update of client.watch({ prefix })) {
      if (update.kind === "snapshot") emit("snapshot", id, { keys: update.locks.map((lock) => lock.key) });
      else emit("change", id, { kind: update.kind, key: update.key, token: update.holder?.token ?? 0 });
    }
  },

  async work({ id, kind, keys, ttl: seconds, work, limit, count, once }: Command) {
    const [key, ttl] = [keys[0] as string, duration(seconds)];
    const underOne = (lease: leasehold.Term) => doWork(work, lease, [[lease.key, lease.token]]);
    if (kind === "elect") return client.lead(key, { ttl }, underOne);
    if (kind === "claim") {
      const claimed = await client.claim(keys, { ttl, count, once });
      try {
        for (const lease of claimed) await lease.use(underOne);
      } finally {
        await Promise.allSettled(claimed.map((lease) => lease.release()));
      }
      return emit("worked", id, { count: claimed.length });
    }
    if (kind === "all") await (await client.lockAll(keys, { ttl })).use((all) => doWork(work, all, [...all.tokens]));
    else await client.withLock(key, { ttl, shared: kind === "shared", limit, once }, underOne);
    emit("worked", id);
  },

  async serve({ id, job, ttl, work, max_hold, retries, cron, params, keep_output }: Command) {
    const options = { ttl: duration(ttl), maxHold: duration(max_hold), retries, cron, params, keepOutput: keep_output };
    await client.serve(job, { ...options, signal: cancellable(id) }, (lease) => {
      return doWork(work, lease, [[lease.key, lease.token]], () => {
        if (!work.report) return;
        for (const name of Object.keys(lease.args).sort()) lease.write(`${name}=${lease.args[name]}\n`);
        lease.progress(0.5, "halfway");
      });
    });
    emit("served", id);
  },

  async trigger({ id, job, args, on_behalf_of }: Command) {
    const runId = await client.trigger(job, { args, onBehalfOf: on_behalf_of });
    let succeeded = false;
    for await (const { run, output } of client.follow(job, runId)) {
      if (output) emit("output", id, { text: output });
      if (run.progress) emit("progress", id, run.progress);
      succeeded = run.state === "succeeded";
    }
    emit("finished", id, { succeeded });
  },
};

emit("ready");
for await (const line of createInterface({ input: process.stdin })) {
  const command: Command = JSON.parse(line);
  operations[command.op](command).catch((error) => {
    const kind = error.name === "AbortError" ? "cancelled" : (ERRORS.get(error.constructor) ?? "other");
    emit("failed", command.id, { error: kind, message: error.message, owner: error.owner });
  });
}
// A watch or a wait would keep the process alive.
process.exit(0);
