package leasehold.internal.lease;

import static leasehold.internal.Clock.NEVER;

import com.eclipsesource.json.JsonObject;
import leasehold.internal.Clock;
import leasehold.internal.Wire;

/** The service's promise: {@code validFor} seconds from when the call was {@code sent}. */
record Grant(double sent, double validFor, double ttl, double maxHold) {
  /** How far the clocks here and at the database may differ in rate. */
  private static final double DRIFT = 0.002;

  /** Under 10 s, so that a holder hears of a database's rewind within the pause after it. */
  private static final double LONGEST_INTERVAL = 9;

  /** For clock drift, late timers and stopping the work. */
  static double margin(double span) {
    return Math.min(span / 10, 1);
  }

  Grant renewed(double renewalSent, JsonObject answer) {
    return new Grant(renewalSent, Wire.seconds(answer, "validFor"), ttl, maxHold);
  }

  /** The time that a fresh lease has. */
  double span() {
    return Math.min(ttl, maxHold);
  }

  double deadline() {
    return sent + validFor * (1 - DRIFT) - margin(span());
  }

  double interval() {
    return Math.min(span() / 3, LONGEST_INTERVAL);
  }

  /** How long to wait for a renewal's answer before sending another beside it. */
  double patience() {
    return Math.min(Math.max(span() / 8, 0.02), 2);
  }

  /** What it means if the deadline passes. Only maxHold makes a promise short of a TTL. */
  Loss lapse() {
    boolean isCutShort = maxHold <= ttl || (maxHold < NEVER && validFor < ttl * 0.9);
    return isCutShort ? Loss.AT_MAX_HOLD : Loss.UNCONFIRMED;
  }

  /** Whether a long wait or a slow answer has eaten so much that it needs renewing first. */
  boolean isStale() {
    return deadline() - Clock.now() < span() * 0.75;
  }
}
