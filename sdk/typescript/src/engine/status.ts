// How the service's refusals, and a proxy's, map to errors.

import type { Json } from "../common/protocol.js";
import * as errors from "../errors.js";

const { Denied, Held, Invalid, LeaseholdError, Unavailable } = errors;

const BY_REASON = new Map<unknown, typeof LeaseholdError>([
  ["ALREADY_DONE", errors.AlreadyDone],
  ["DISABLED", errors.Disabled],
  ["HISTORY_INCOMPLETE", errors.HistoryIncomplete],
  ["JOB_IN_USE", errors.JobInUse],
  ["LEASE_LOST", errors.LeaseLost],
  ["NO_RUNNER", errors.NoRunner],
  ["NO_SUCH_JOB", errors.NoSuchJob],
  ["NO_SUCH_RUN", errors.NoSuchRun],
]);

function byGrpcCode(code: number): typeof LeaseholdError | undefined {
  if ([1, 2, 4, 13, 14].includes(code)) return Unavailable;
  if ([3, 11].includes(code)) return Invalid;
  if ([7, 16].includes(code)) return Denied;
  // An older server lacks the call. That comes as HTTP 501, and is no outage.
  if (code === 12) return LeaseholdError;
  return code === 8 ? errors.LimitReached : undefined;
}

/** The error for an answer that is no success. A proxy's body can be anything. */
export function fromStatus(status: Json | undefined, httpStatus: number, server: string): Error {
  const { code, message, details } = status ?? {};
  const answered = `${server} answered with HTTP ${httpStatus}`;
  if (typeof code !== "number" || typeof message !== "string" || !Array.isArray(details)) {
    return fromProxy(httpStatus, answered);
  }
  const { reason, metadata } = details.find((detail) => detail?.domain === "leasehold") ?? {};
  if (reason === "HELD") return held(message, metadata ?? {});
  const Kind = BY_REASON.get(reason) ?? byGrpcCode(code);
  if (Kind === Unavailable) return Object.assign(new Unavailable(message), { reason });
  if (Kind || reason) return new (Kind ?? LeaseholdError)(message);
  return fromProxy(httpStatus, `${answered}: ${message}`);
}

function fromProxy(httpStatus: number, message: string): Error {
  if ([401, 403].includes(httpStatus)) return new Denied(message);
  if ([408, 429, 499].includes(httpStatus) || httpStatus >= 500) return new Unavailable(message);
  return new LeaseholdError(`${message}; is it a Leasehold server, and as new as this client?`);
}

export function held(message: string, facts: Json): Error {
  return Object.assign(new Held(message), {
    key: facts.key ?? "",
    owner: facts.owner,
    token: facts.token && Number(facts.token),
    since: facts.acquire_time && new Date(facts.acquire_time),
    until: facts.expire_time && new Date(facts.expire_time),
    waiters: Number(facts.waiters ?? 0),
  });
}
