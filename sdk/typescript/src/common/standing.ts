import { now } from "./clock.js";

export const LOSSES = {
  lapsed: "no renewal was confirmed in time",
  expired: "it was not to be renewed, and its time is up",
  limit: "it reached its maxHold",
  ended: "the service says that it was revoked or has ended",
  stopped: "its run was stopped, or it was revoked",
  released: "it was released",
  detached: "it was handed on",
  broken: "the thread that renews leases has ended",
};
export type Loss = keyof typeof LOSSES;

const CAUSES = Object.keys(LOSSES) as Loss[];
const encode = (loss: Loss) => BigInt(-1 - CAUSES.indexOf(loss));
const decode = (cell: bigint) => CAUSES[Number(-1n - cell)] as Loss;

/** The deadline in microseconds, or a loss as a negative number. */
const STATE = 0;
/** The loss that the deadline's passing means. */
const LAPSE = 1;

/**
 * Whether a lease is held, in memory that the application's thread and the engine's share.
 * So a renewal counts while the application is blocked, and a loss that either has seen is final for both.
 */
export class Standing {
  readonly #cells: BigInt64Array;

  constructor(readonly memory = new SharedArrayBuffer(16)) {
    this.#cells = new BigInt64Array(memory);
  }

  static until(deadline: number, lapse: Loss): Standing {
    const standing = new Standing();
    standing.extend(deadline, lapse);
    return standing;
  }

  /** It is in the past once the lease is lost. */
  get deadline(): number {
    return Number(Atomics.load(this.#cells, STATE)) / 1000;
  }

  /** Why the lease is no longer held. It reads the clock, so it needs no timer to have fired. */
  loss(): Loss | undefined {
    for (;;) {
      const state = Atomics.load(this.#cells, STATE);
      if (state < 0n) return decode(state);
      if (now() * 1000 < state) return undefined;
      Atomics.compareExchange(this.#cells, STATE, state, Atomics.load(this.#cells, LAPSE));
    }
  }

  /** An earlier loss stands. */
  lose(loss: Loss): void {
    while (!this.loss()) {
      const state = Atomics.load(this.#cells, STATE);
      if (state >= 0n) Atomics.compareExchange(this.#cells, STATE, state, encode(loss));
    }
  }

  /** Only the engine calls it, so the exchange can fail only because of a loss. */
  extend(deadline: number, lapse: Loss): void {
    const state = Atomics.load(this.#cells, STATE);
    const later = BigInt(Math.floor(deadline * 1000));
    Atomics.store(this.#cells, LAPSE, encode(lapse));
    if (state >= 0n && later > state) Atomics.compareExchange(this.#cells, STATE, state, later);
  }
}
