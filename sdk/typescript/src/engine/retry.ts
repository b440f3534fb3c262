import { now } from "../common/clock.js";
import type { Json } from "../common/protocol.js";
import { LeaseLost, LimitReached, Unavailable } from "../errors.js";
import { Attempt, type Link, LONGEST_ATTEMPT } from "./attempt.js";
import { doze, jittered } from "./time.js";

export interface Patience {
  /** How long failures may go on. By default the client's timeout. */
  limit?: number;
  /** When to give up in any case. */
  until?: number;
  /** Whether to wait for room at a full service. Otherwise it is tried once at each server. */
  awaitsRoom?: boolean;
}

export const FOR_EVER: Patience = { limit: Infinity, awaitsRoom: true };

/** One call's run of failures: each other server at once, and then growing delays. */
export class Retry {
  #failures = 0;
  #full = 0;
  #end = Infinity;

  constructor(
    private readonly link: Link,
    private readonly patience: Patience = {},
  ) {}

  reset(): void {
    this.#failures = this.#full = 0;
    this.#end = Infinity;
  }

  /** It leaves time before `until` for a second attempt. */
  get attemptTimeout(): number {
    const half = ((this.patience.until ?? Infinity) - now()) / 2;
    return Math.min(this.link.service.settings.timeout, LONGEST_ATTEMPT, Math.max(1000, half));
  }

  /** Waits before the next attempt, or throws the error if there is not to be one. */
  async pause(error: unknown): Promise<void> {
    const { service, signal } = this.link;
    const { limit = service.settings.timeout, until = Infinity, awaitsRoom } = this.patience;
    if (error instanceof LimitReached && !awaitsRoom && ++this.#full < service.round) return;
    if (!(error instanceof Unavailable || (error instanceof LimitReached && awaitsRoom))) throw error;
    this.#end = Math.min(this.#end, until, now() + limit);
    const doublings = ++this.#failures - service.round;
    // Many silent addresses must not stretch the timeout, but each endpoint gets one try.
    if (this.#failures >= service.servers.length && now() >= this.#end) throw error;
    if (doublings >= 0) await doze(Math.min(jittered(Math.min(50 * 2 ** doublings, 1000)), this.#end - now()), signal);
  }
}

/** Makes a call that is safe to repeat, with failover and retries. `sent` is when the answered attempt began. */
export async function call(link: Link, method: string, request: Json, patience?: Patience): Promise<Json> {
  const retry = new Retry(link, patience);
  for (;;) {
    const attempt = new Attempt(link);
    try {
      return Object.assign(await attempt.call(method, request, retry.attemptTimeout), { sent: attempt.started });
    } catch (error) {
      await retry.pause(error);
    }
  }
}

/** As `call`, but it never says that nothing changed while an earlier attempt is in doubt. */
export async function change(link: Link, method: string, request: Json): Promise<Json> {
  const retry = new Retry(link);
  let inDoubt = false;
  for (;;) {
    const attempt = new Attempt(link);
    try {
      return await attempt.call(method, request, retry.attemptTimeout);
    } catch (error) {
      if (inDoubt && (error instanceof LeaseLost || error instanceof LimitReached)) {
        throw new Unavailable(
          `an attempt got no answer and may have taken effect; its repeat was refused: ${error.message}`,
        );
      }
      inDoubt ||= attempt.sent && error instanceof Unavailable;
      // A repeat could forget the mark of the very run that the first call allowed.
      if (inDoubt && method === "Forget") throw error;
      await retry.pause(error);
    }
  }
}
