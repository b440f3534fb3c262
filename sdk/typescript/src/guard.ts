import { inspect } from "node:util";
import type { Channel } from "./channel.js";
import * as check from "./checks.js";
import { now } from "./common/clock.js";
import { fit, type Grant, type Json } from "./common/protocol.js";
import { LOSSES, type Loss, Standing } from "./common/standing.js";
import { LeaseLost } from "./errors.js";
import type { Handover, Lease, LeaseSet, Outcome } from "./lease.js";
import { under } from "./nesting.js";
import { thread } from "./thread.js";

const MESSAGE_BYTES = 1024;

const lostError = (key: string, loss: Loss) =>
  new LeaseLost(`the lease on ${JSON.stringify(key)} was lost: ${LOSSES[loss]}`);

/** What a thrown value says, whatever it is. */
export function describe(error: unknown, part: "message" | "stack" = "message"): string {
  const text = Object(error)[part];
  return typeof text === "string" && text ? text : typeof error === "string" ? error : inspect(error);
}

/** Leases that are held and released together. Its fields are private, so that no log can show a lease id. */
export class Guard {
  readonly #channel: Channel;
  readonly #thread = thread();
  readonly #leases: { grant: Grant; standing: Standing }[];
  readonly #hasMark: boolean;
  #controller: AbortController | undefined;
  #isInUse = false;
  #hasEnded = false;
  #hasThrown = false;

  constructor(channel: Channel, grants: Grant[], hasMark = false) {
    this.#channel = channel;
    this.#hasMark = hasMark;
    this.#leases = grants.map((grant) => ({ grant, standing: new Standing(grant.memory) }));
    for (const { grant, standing } of this.#leases) {
      const onLoss = () => {
        // A lease that is not renewed may be meant to run out, and then nobody releases it.
        this.#thread.owners.delete(grant.id);
        const loss = standing.loss() as Loss;
        this.#notice();
        if (loss !== "expired") channel.log("warn", lostError(grant.key, loss).message);
      };
      const onThreadEnd = () => {
        standing.lose("broken");
        onLoss();
      };
      // Work that was cut short may have left a child process or a query running, so its lease must run out.
      // A lease that is not renewed is meant to outlast its process.
      const onCleanExit = () => this.#isInUse || !grant.renews || this.giveBack({});
      this.#thread.owners.set(grant.id, { onLoss, onThreadEnd, onCleanExit });
    }
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    this.#notice();
    return this.#controller.signal;
  }

  get lost(): boolean {
    return this.#notice() !== undefined;
  }

  get remainingMs(): number {
    return Math.max(0, this.#deadline - now());
  }

  // Bound, so that work can take it apart from the lease.
  readonly check = (): void => {
    const error = this.#notice();
    this.#hasThrown = error !== undefined;
    if (error) throw error;
  };

  async use<T>(work: (lease: this) => T | Promise<T>): Promise<T> {
    let result: T;
    try {
      this.check();
      this.#isInUse = true;
      const { scope } = this.#channel;
      const leases = this.#leases.map(({ grant: { key, seats }, standing }) => ({ scope, key, seats, standing }));
      result = await this.#thread.keepAlive(() => under(leases, () => work(this)));
    } catch (thrown) {
      // Node's own functions wrap a signal's reason in an AbortError.
      const { name, cause } = Object(thrown);
      const error = name === "AbortError" && cause instanceof LeaseLost ? cause : thrown;
      await this.#leave({ succeeded: false, message: describe(error) }).catch(() => {});
      throw error;
    }
    await this.#leave({ succeeded: true });
    return result;
  }

  async release(outcome: Outcome = {}): Promise<void> {
    const { succeeded, message } = check.options(outcome, { succeeded: check.flag, message: check.text });
    if (this.#hasEnded) return;
    const [loss, deadline] = [this.#notice(), this.#deadline];
    const report: Json = { message: message && fit(message, MESSAGE_BYTES) };
    // Work that lost a lease may have stopped halfway, so it must not mark a `once` as done.
    if (succeeded !== undefined) report.outcome = succeeded && !loss ? "OUTCOME_SUCCEEDED" : "OUTCOME_FAILED";
    if (loss) {
      this.giveBack(report);
      throw loss;
    }
    const grants = this.#end("released");
    if (succeeded === undefined && this.#hasMark) {
      this.#channel.log(
        "warn",
        `${JSON.stringify(grants[0]?.key)} was released with no outcome, so its once mark is not done`,
      );
    }
    const ended = await this.#channel.run("release", [grants, report, deadline], undefined, this.#thread);
    if (ended !== undefined) throw lostError(ended, "ended");
  }

  async [Symbol.asyncDispose](): Promise<void> {
    // A second error would hide the one from `check` within a SuppressedError.
    if (this.#hasThrown) this.giveBack({});
    else await this.#leave({});
  }

  /** Releases in the background. */
  giveBack(report: Json = { unused: true }): void {
    if (!this.#hasEnded) this.#channel.send(this.#thread, "releaseSoon", [this.#end("released"), report]);
  }

  /** Tells the work to stop, though the lease is kept. */
  interrupt(reason: unknown): void {
    this.#controller ??= new AbortController();
    this.#controller.abort(reason);
  }

  protected handOver(): Handover {
    this.check();
    const grants = this.#end("detached");
    this.#channel.send(this.#thread, "detach", [grants]);
    const { key, leaseId } = grants[0] as Grant;
    return { namespace: this.#channel.namespace, key, leaseId };
  }

  get #deadline(): number {
    return Math.min(...this.#leases.map(({ standing }) => standing.deadline));
  }

  /** Reads the clock, and aborts the signal at once if the lease is lost. */
  #notice(): LeaseLost | undefined {
    for (const { grant, standing } of this.#leases) {
      const loss = standing.loss();
      if (!loss) continue;
      const error = lostError(grant.key, loss);
      this.#controller?.abort(error);
      return error;
    }
    return undefined;
  }

  #end(why: Loss): Grant[] {
    this.#hasEnded = true;
    for (const { grant, standing } of this.#leases) {
      standing.lose(why);
      this.#thread.owners.delete(grant.id);
    }
    if (this.#controller) this.#notice();
    return this.#leases.map(({ grant }) => grant);
  }

  /** Work that was done under its lease does not fail because the release is late. */
  async #leave(outcome: Outcome): Promise<void> {
    try {
      await this.release(outcome);
    } catch (error) {
      if (error instanceof LeaseLost) throw error;
      this.#channel.log("warn", `a release is not confirmed, and goes on in the background: ${describe(error)}`);
    }
  }
}

export class KeyGuard extends Guard implements Lease {
  readonly key: string;
  readonly token: number;

  constructor(channel: Channel, grant: Grant, hasMark = false) {
    super(channel, [grant], hasMark);
    this.key = grant.key;
    this.token = grant.token;
  }

  detach(): Handover {
    return this.handOver();
  }
}

export class SetGuard extends Guard implements LeaseSet {
  readonly tokens: ReadonlyMap<string, number>;

  constructor(channel: Channel, grants: Grant[]) {
    super(channel, grants);
    this.tokens = new Map(grants.map(({ key, token }) => [key, token]));
  }
}
