// The two loops that outlast their leases: a job's runner, and a candidate for leader.

import { isUint8Array } from "node:util/types";
import type { Channel } from "./channel.js";
import { type Ask, fit, type Grant, type Json, KEPT_OUTPUT } from "./common/protocol.js";
import { LeaseholdError } from "./errors.js";
import { describe, KeyGuard } from "./guard.js";
import type { RunLease, Term } from "./lease.js";
import { type Run, toRun } from "./records.js";
import { thread } from "./thread.js";

const PROGRESS_BYTES = 200;
/** A leader whose work fails at once must not spin. */
const PAUSE_AFTER_FAILURE = 1000;

class RunGuard extends KeyGuard implements RunLease {
  readonly run: Run;
  readonly args: Run["args"];
  readonly progress: RunLease["progress"];
  readonly write: RunLease["write"];

  constructor(channel: Channel, grant: Grant, run: Json, keepsOutput: boolean) {
    super(channel, grant);
    const engine = thread();
    this.run = toRun(run);
    this.args = this.run.args;
    this.progress = (share, message) => {
      const fraction = typeof share === "number" && !Number.isNaN(share) ? Math.min(Math.max(share, 0), 1) : undefined;
      channel.send(engine, "progress", [grant.id, { fraction, message: fit(describe(message ?? ""), PROGRESS_BYTES) }]);
    };
    this.write = (output) => {
      if (!keepsOutput) return;
      const bytes = isUint8Array(output) ? output : Buffer.from(describe(output));
      const skipped = Math.max(0, bytes.length - KEPT_OUTPUT);
      // A copy, since a view would take all the memory behind it to the other thread.
      channel.send(engine, "write", [grant.id, new Uint8Array(bytes.subarray(skipped)), skipped]);
    };
  }
}

export async function serve(
  channel: Channel,
  ask: Ask,
  work: (lease: RunLease) => unknown,
  stop?: AbortSignal,
): Promise<void> {
  const declared: string[] = (ask.terms.parameters ?? []).map(({ name }: Json) => name);
  const localZone = process.env.TZ?.replace(/^:/, "") ?? "";
  await untilStopped(stop, async () => {
    for await (const { grant, run } of channel.stream("runs", [ask, localZone], stop)) {
      const lease = new RunGuard(channel, grant, run, ask.terms.keepOutput === true);
      const finishReports = () => channel.run("finishReports", [grant.id]);
      if (stop?.aborted) {
        lease.giveBack();
        return finishReports();
      }
      try {
        await lease.use(async () => {
          try {
            const missing = declared.find((name) => !Object.hasOwn(lease.args, name));
            if (missing)
              throw new LeaseholdError(`the run came without the argument ${missing}: a server is older than 0.1.2`);
            await work(lease);
          } catch (error) {
            lease.write(`${describe(error, "stack")}\n`);
            throw error;
          } finally {
            await finishReports();
          }
        });
      } catch (error) {
        // The work never began if the lease was lost on its way here.
        await finishReports();
        channel.log("warn", `a run of the job ${JSON.stringify(grant.key)} failed: ${describe(error, "stack")}`);
      }
    }
  });
}

export async function lead(
  channel: Channel,
  ask: Ask,
  work: (term: Term) => unknown,
  stop?: AbortSignal,
): Promise<void> {
  await untilStopped(stop, async () => {
    for (let wasAccepted = false, delay = 0; ; wasAccepted = true) {
      const [grant] = await channel.run("campaign", [ask, wasAccepted, delay], stop);
      const term = new KeyGuard(channel, grant as Grant);
      if (stop?.aborted) return term.giveBack();
      const interrupt = () => term.interrupt(stop?.reason);
      stop?.addEventListener("abort", interrupt);
      delay = 0;
      await term.use(work).catch((error) => {
        delay = PAUSE_AFTER_FAILURE;
        if (!isAbort(error, stop))
          channel.log("warn", `a term as leader of ${JSON.stringify(term.key)} failed: ${describe(error, "stack")}`);
      });
      stop?.removeEventListener("abort", interrupt);
    }
  });
}

function isAbort(error: unknown, stop?: AbortSignal): boolean {
  return stop?.aborted === true && (error === stop.reason || Object(error).cause === stop.reason);
}

/** For these loops, the signal is the usual way to end, and no error. */
async function untilStopped(stop: AbortSignal | undefined, loop: () => Promise<unknown>): Promise<void> {
  await loop().catch((error) => {
    if (!isAbort(error, stop)) throw error;
  });
}
