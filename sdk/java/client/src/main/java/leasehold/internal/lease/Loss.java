package leasehold.internal.lease;

import leasehold.LeaseLostException;

/** Why a lease is no longer held. */
public enum Loss {
  UNCONFIRMED("no renewal was confirmed in time"),
  ENDED("the service says that it was revoked or has ended"),
  STOPPED("its run was stopped, or it was revoked"),
  AT_MAX_HOLD("it reached its maxHold"),
  AT_LIMIT("it reached its time limit"),
  CLOSED("its client was closed, or the program is ending"),
  RELEASED("it was released");

  private final String text;

  Loss(String text) {
    this.text = text;
  }

  String describe(String key) {
    return "the lease on '" + key + "' was lost: " + text;
  }

  public LeaseLostException exception(String key) {
    return new LeaseLostException(describe(key));
  }
}
