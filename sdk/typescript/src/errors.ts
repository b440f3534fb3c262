/** The base of every error of this package. */
export class LeaseholdError extends Error {
  override name = "LeaseholdError";
}

/** Others hold the key, or are ahead in line. An outage is never reported as this. */
export class Held extends LeaseholdError {
  override name = "Held";
  key = "";
  /** The oldest holder. It is undefined, as are the next three, while the key is between holders. */
  owner: string | undefined;
  token: number | undefined;
  since: Date | undefined;
  until: Date | undefined;
  waiters = 0;
}

/** Work under a lease asked for that lease's key, and would wait for itself. */
export class AlreadyHolding extends LeaseholdError {
  override name = "AlreadyHolding";
}

/** The lease is no longer yours, so stop the work. It never comes back. */
export class LeaseLost extends LeaseholdError {
  override name = "LeaseLost";
}

/** No server gave an answer in time. The call may have taken effect. */
export class Unavailable extends LeaseholdError {
  override name = "Unavailable";
  /** A server's own reason, such as `RECOVERING`. */
  reason: string | undefined;
}

/** The work with this `once` mark has been done. */
export class AlreadyDone extends LeaseholdError {
  override name = "AlreadyDone";
}

/** An operator disabled the key. */
export class Disabled extends LeaseholdError {
  override name = "Disabled";
}

/** No runner of the job is connected. */
export class NoRunner extends LeaseholdError {
  override name = "NoRunner";
}

/** No runner has offered the job. */
export class NoSuchJob extends LeaseholdError {
  override name = "NoSuchJob";
}

/** The run is not among the job's last 20. */
export class NoSuchRun extends LeaseholdError {
  override name = "NoSuchRun";
}

/** The job cannot be deleted while a runner is connected. */
export class JobInUse extends LeaseholdError {
  override name = "JobInUse";
}

/** The history cannot tell who held the key at that time. */
export class HistoryIncomplete extends LeaseholdError {
  override name = "HistoryIncomplete";
}

/** The service, or a proxy before it, does not accept the caller for this call. */
export class Denied extends LeaseholdError {
  override name = "Denied";
}

/** The service is at one of its limits. */
export class LimitReached extends LeaseholdError {
  override name = "LimitReached";
}

/** An argument or a setting is wrong. */
export class Invalid extends LeaseholdError {
  override name = "Invalid";
}
