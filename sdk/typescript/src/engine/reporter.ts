// A run's output and progress, on their way to the service.

import { now } from "../common/clock.js";
import { type Json, KEPT_OUTPUT } from "../common/protocol.js";
import { LONGEST_ATTEMPT } from "./attempt.js";
import type { Hold } from "./hold.js";
import { call, type Patience } from "./retry.js";
import { doze, within } from "./time.js";

/** The most output that one call takes. */
const PIECE = 32 << 10;
const SEND_EVERY = 500;
/** The time for the last progress, which matters less than the release behind it. */
const BRIEFLY = 1000;
/** Each server once. */
const ONE_ROUND = { limit: 0 };

/** By the id of the run's grant. */
export const reporters = new Map<number, Reporter>();

export class Reporter {
  /** The latest, if it has not been sent. */
  progress: Json | undefined;
  /** The end of the output that has not been sent, and how many bytes came before it. */
  #unsent: Uint8Array[] = [];
  #offset = 0;
  #length = 0;
  readonly #ended = new AbortController();
  readonly #sendingProgress = this.#repeat(() => this.#sendProgress());

  constructor(private readonly hold: Hold) {
    void this.#repeat(() => this.#sendOutput(ONE_ROUND));
  }

  /** `skipped` bytes came before these, and are too old to be kept. */
  write(bytes: Uint8Array, skipped: number): void {
    if (skipped > 0) this.#dropBefore(this.#offset + this.#length + skipped);
    this.#unsent.push(bytes);
    this.#length += bytes.length;
    if (this.#length > 2 * KEPT_OUTPUT) this.#dropBefore(this.#offset + this.#length - KEPT_OUTPUT);
  }

  /** Sends what is left. The output sits out an outage while the lease has time to spare. */
  async finish(): Promise<void> {
    this.#ended.abort();
    const until = Math.max(now() + BRIEFLY, this.hold.standing.deadline - LONGEST_ATTEMPT);
    const lastProgress = this.#sendingProgress.then(() => this.#sendProgress());
    await Promise.allSettled([within(BRIEFLY, lastProgress), this.#sendOutput({ until, awaitsRoom: true })]);
  }

  async #repeat(send: () => Promise<void>): Promise<void> {
    const { signal } = this.#ended;
    for (await doze(SEND_EVERY, signal); !signal.aborted; await doze(SEND_EVERY, signal)) await send().catch(() => {});
  }

  async #sendProgress(): Promise<void> {
    const { progress } = this;
    if (progress) await this.#call("ReportProgress", { progress }, ONE_ROUND);
    if (this.progress === progress) this.progress = undefined;
  }

  /** Each piece says where it belongs, so repeats and sends that overlap do no harm. */
  async #sendOutput(patience: Patience): Promise<void> {
    const [bytes, offset] = [Buffer.concat(this.#unsent), this.#offset];
    for (let start = Math.max(0, bytes.length - KEPT_OUTPUT); start < bytes.length; start += PIECE) {
      const piece = bytes.subarray(start, start + PIECE);
      await this.#call("AppendOutput", { offset: offset + start, data: piece.toString("base64") }, patience);
      this.#dropBefore(offset + start + piece.length);
    }
  }

  #dropBefore(offset: number): void {
    if (offset <= this.#offset) return;
    const rest = Buffer.concat(this.#unsent).subarray(offset - this.#offset);
    [this.#unsent, this.#offset, this.#length] = [[rest], offset, rest.length];
  }

  #call(method: string, fields: Json, patience: Patience): Promise<Json> {
    const { service, grant } = this.hold;
    return call({ service }, method, { job: grant.key, leaseId: grant.leaseId, ...fields }, patience);
  }
}
