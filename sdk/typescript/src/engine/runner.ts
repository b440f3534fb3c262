import { randomUUID } from "node:crypto";
import type { Ask, Grant, Json } from "../common/protocol.js";
import { LeaseLost, LimitReached, Unavailable } from "../errors.js";
import { collect } from "./acquire.js";
import { Attempt, LONGEST_POLL } from "./attempt.js";
import { attend } from "./attendance.js";
import { type Caller, failureLog } from "./port.js";
import { withdraw } from "./release.js";
import { Reporter, reporters } from "./reporter.js";
import { call, FOR_EVER, Retry } from "./retry.js";
import { doze } from "./time.js";

const UTC = /^$|(^|\/)(UTC0?|UCT|GMT0?|Universal|Zulu)$/;

/** A job's runner. It asks for the next run only when the application does. `localZone` is the value of TZ. */
export async function* runs(caller: Caller, ask: Ask, localZone: string): AsyncGenerator<{ grant: Grant; run: Json }> {
  const { service, signal } = caller;
  const job = ask.keys[0];
  const subject = `the job ${JSON.stringify(job)}`;
  const report = failureLog(caller, `${subject} cannot ask for a run`);
  const retry = new Retry(caller, FOR_EVER);
  const runnerId = randomUUID();
  let leaseId = randomUUID();
  /** Unset until the service has accepted the runner. */
  let warnings: string[] | undefined;
  try {
    for (;;) {
      const attempt = new Attempt(caller);
      let answer: Json;
      try {
        answer = await attempt.call("NextRun", { ...ask.terms, job, runnerId, leaseId }, LONGEST_POLL);
      } catch (error) {
        signal?.throwIfAborted();
        if (error instanceof LeaseLost) {
          // A run granted to an earlier call ended before it was collected.
          leaseId = randomUUID();
        } else if (error instanceof Unavailable || error instanceof LimitReached) {
          report(error);
          await retry.pause(error);
        } else {
          // What the service once accepted is refused only by a slip or a rollback there.
          if (!warnings) throw error;
          report(error as Error);
          service.moveOn(attempt.turn);
          await doze(1000, signal);
        }
        continue;
      }
      retry.reset();
      report();
      if (!warnings && ask.terms.schedule) logSchedule(caller, subject, ask.terms.timeZone, localZone, answer);
      for (const text of answer.warnings ?? [])
        if (!warnings?.includes(text)) caller.log("warn", `${subject}: ${text}`);
      warnings = answer.warnings ?? [];
      if (!answer.lease) continue;

      const [hold] = await collect(caller, ask, leaseId, attempt.started, answer);
      if (!hold) withdraw(caller, ask.keys, leaseId);
      leaseId = randomUUID();
      if (!hold) continue;
      attend(hold);
      reporters.set(hold.grant.id, new Reporter(hold));
      yield { grant: hold.grant, run: answer.run };
    }
  } finally {
    // One round of the servers is enough, since the runner is soon forgotten anyway.
    await call({ service }, "LeaveJob", { job, runnerId }, { until: 0 }).catch(() => {});
    // A run that was on its way here goes to another runner.
    withdraw(caller, ask.keys, leaseId);
  }
}

function logSchedule(caller: Caller, subject: string, given: string | undefined, local: string, answer: Json): void {
  // An older server gives neither the zone nor the time.
  const zone = answer.timeZone || given || "UTC";
  const scheduled = `${subject} is scheduled in ${zone}`;
  caller.log("info", answer.nextRunTime ? `${scheduled}; its next run is at ${answer.nextRunTime}` : scheduled);
  if (!given && !UTC.test(local)) caller.log("warn", `${scheduled}, though TZ is ${local}: pass timeZone to choose`);
}
