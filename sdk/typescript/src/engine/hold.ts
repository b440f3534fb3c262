import { type Grant, type Json, milliseconds, seatsOf } from "../common/protocol.js";
import { type Loss, Standing } from "../common/standing.js";
import type { Service } from "./service.js";

/** How far the clocks here and at the database may differ in rate. */
const DRIFT = 0.002;
/** Under 10 s, so that a holder hears of a database's rewind within the pause after it. */
const LONGEST_INTERVAL = 9000;

/** The timing of leases that last `span` when fresh. */
export class Pace {
  readonly interval: number;
  /** How long to wait for a renewal's answer before sending another beside it. */
  readonly patience: number;

  constructor(readonly span: number) {
    this.interval = Math.min(span / 3, LONGEST_INTERVAL);
    this.patience = Math.min(Math.max(span / 8, 20), 2000);
  }

  /** A margin before the service's own, for clock drift, late timers and stopping the work. */
  deadline({ sent, validFor }: Validity): number {
    return sent + validFor * (1 - DRIFT) - Math.min(this.span / 10, 1000);
  }
}

/** The service's promise: `validFor` from when the call was `sent`. */
export interface Validity {
  sent: number;
  validFor: number;
}

export interface Keeping {
  maxHold: number;
  renew: boolean;
  /** What was asked for, unless the lease was handed on. */
  terms?: Json;
}

export function paceOf(lease: Json, { maxHold }: Keeping): Pace {
  return new Pace(Math.min(milliseconds(lease.ttl), maxHold));
}

let lastId = 0;

/** What the engine knows of one lease. */
export class Hold {
  readonly grant: Grant;
  readonly standing: Standing;
  readonly ttl: number;
  readonly pace: Pace;
  /** When to send the next renewal. */
  due: number;
  /** When the latest renewal was sent, if it has not succeeded. */
  attempt: number | undefined;
  failures = 0;
  /** Called when the keeper finds the lease lost. */
  onLoss: (() => void) | undefined;
  #confirmed: number;

  constructor(
    readonly service: Service,
    leaseId: string,
    lease: Json,
    validity: Validity,
    private readonly keeping: Keeping,
  ) {
    this.ttl = milliseconds(lease.ttl);
    this.pace = paceOf(lease, keeping);
    this.standing = Standing.until(this.pace.deadline(validity), this.#lapse(validity));
    this.grant = {
      id: ++lastId,
      key: lease.key,
      token: Number(lease.token),
      leaseId,
      renews: keeping.renew,
      seats: seatsOf(keeping.terms ?? lease),
      memory: this.standing.memory,
    };
    this.#confirmed = validity.sent;
    this.due = keeping.renew ? validity.sent + validity.validFor - this.pace.span + this.pace.interval : Infinity;
  }

  renewed(validity: Validity): void {
    if (this.standing.loss() || validity.sent < this.#confirmed) return;
    this.standing.extend(this.pace.deadline(validity), this.#lapse(validity));
    this.#confirmed = validity.sent;
    this.due = validity.sent + this.pace.interval;
    this.attempt = undefined;
    this.failures = 0;
  }

  /** What it means if the deadline passes. Only `maxHold` makes a promise short of a TTL. */
  #lapse({ validFor }: Validity): Loss {
    const { maxHold, renew } = this.keeping;
    if (maxHold <= this.ttl || (maxHold < Infinity && validFor < this.ttl * 0.9)) return "limit";
    return renew ? "lapsed" : "expired";
  }
}
