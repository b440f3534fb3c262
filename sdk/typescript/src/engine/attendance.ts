// Tells the service that a run's work goes on, and hears at once when it is to stop.

import { now } from "../common/clock.js";
import { Attempt, LONGEST_ATTEMPT, LONGEST_POLL } from "./attempt.js";
import { type Hold, Pace } from "./hold.js";
import { lose } from "./keeper.js";
import { doze, within } from "./time.js";

/** A server that is shutting down may answer a waiting call at once. */
const SHORTEST_ROUND = 50;

const attended = new Map<number, Attendance>();

export function attend(hold: Hold): void {
  attended.set(hold.grant.id, new Attendance(hold));
}

/** Says that the work under a lease has ended. It resolves when the lease may be released. */
export function endAttendance(id: number): Promise<void> | undefined {
  const attendance = attended.get(id);
  attended.delete(id);
  return attendance?.end();
}

class Attendance {
  readonly #lost = new AbortController();
  readonly #ended = new AbortController();
  readonly #pace: Pace;
  #skipped = 0;
  #toldLimit = false;

  constructor(private readonly hold: Hold) {
    // A stopping run is kept for a whole TTL at a time, however short its limit was.
    this.#pace = new Pace(hold.ttl);
    hold.onLoss = () => this.#lost.abort();
    void this.#listen().then(() => this.#keepOthersOut());
  }

  async end(): Promise<void> {
    this.#lost.abort();
    this.#ended.abort();
    // The release may arrive before the service sees the limit, and has no field to name it.
    if (this.hold.standing.loss() === "limit" && !this.#toldLimit) await within(this.#pace.patience, this.#call(true));
  }

  /** Keeps one waiting call open for as long as the lease is held. */
  async #listen(): Promise<void> {
    const { signal } = this.#lost;
    while (!signal.aborted) {
      const sent = now();
      await doze((await this.#call(false, signal)) ? sent + SHORTEST_ROUND - now() : this.#pace.patience, signal);
    }
  }

  /** Paces its calls as renewals are paced, until the work has ended. */
  async #keepOthersOut(): Promise<void> {
    const { signal } = this.#ended;
    const { service } = this.hold;
    const { patience, interval } = this.#pace;
    for (let failures = 0; !signal.aborted; ) {
      const [sent, turn] = [now(), service.turn];
      const isAnswered = await within(patience, this.#call(true, signal));
      failures = isAnswered ? 0 : failures + 1;
      if (isAnswered === undefined) service.moveOn(turn);
      else if (isAnswered) await doze(sent + interval - now(), signal);
      // Each other server is tried at once, since the key is about to pass on.
      else if (failures >= service.round) await doze(sent + patience - now(), signal);
    }
  }

  /** Whether it was answered. No error is a loss: an older server lacks this call. */
  async #call(stopping: boolean, signal?: AbortSignal): Promise<boolean> {
    const { service, grant, standing } = this.hold;
    const attempt = new Attempt({ service, signal }, { turn: service.turn + this.#skipped });
    const timedOut = stopping && standing.loss() === "limit";
    const request = { job: grant.key, leaseId: grant.leaseId, stopping, timedOut };
    try {
      const answer = await attempt.call("AttendRun", request, stopping ? LONGEST_ATTEMPT : LONGEST_POLL);
      this.#toldLimit ||= timedOut;
      if (answer.stop) lose(this.hold, answer.timedOut ? "limit" : "stopped");
      return true;
    } catch {
      // Only these calls leave the server, since an older one still serves the client's others.
      if (!signal?.aborted && attempt.turn === service.turn + this.#skipped) this.#skipped += 1;
      return false;
    }
  }
}
