package leasehold.internal.net;

import static leasehold.internal.Clock.NEVER;
import static leasehold.internal.Log.LOG;

import java.util.concurrent.ThreadLocalRandom;
import leasehold.LeaseholdException;
import leasehold.LimitReachedException;
import leasehold.UnavailableException;
import leasehold.internal.Clock;

/**
 * One call's run of failures: each other server at once, and then growing delays.
 *
 * <p>It gives up when failures have gone on for the client's timeout. A full service is tried once
 * at each server.
 */
public final class Retry {
  private final Service service;
  private double limit;
  private double until = NEVER;
  private boolean patient;
  private int failures;
  private int fullServers;
  private double end = NEVER;

  public Retry(Service service) {
    this.service = service;
    limit = service.timeout;
  }

  /** Gives up at that time at the latest, once each server has been tried. */
  public Retry until(double time) {
    until = time;
    return this;
  }

  /** Also waits for a full service to have room. */
  public Retry patient() {
    patient = true;
    return this;
  }

  /** Outlasts the client's timeout, and a full service. */
  public Retry endless() {
    limit = NEVER;
    return patient();
  }

  public void reset() {
    failures = 0;
    fullServers = 0;
    end = NEVER;
  }

  /** Leaves time for a second attempt. */
  public double attemptTimeout() {
    double timeout = Math.min(service.timeout, Attempt.LONGEST);
    return Math.min(timeout, Math.max(1, (until - Clock.now()) / 2));
  }

  /** Waits before the next attempt, or throws the error if there is not to be one. */
  public void pause(LeaseholdException error) throws InterruptedException {
    boolean isFull = error instanceof LimitReachedException;
    if (isFull && !patient && ++fullServers < service.round()) {
      return;
    }
    if (!(error instanceof UnavailableException || (isFull && patient))) {
      throw error;
    }
    double now = Clock.now();
    end = Math.min(end, Math.min(until, now + limit));
    int doublings = ++failures - service.servers.size();
    if (doublings >= 0 && now >= end) {
      throw error;
    }
    LOG.debug("trying again: {}", error.getMessage());
    if (doublings >= 0) {
      double delay = Math.min(0.05 * (1 << Math.min(doublings, 5)), 1);
      Clock.sleep(Math.min(delay * ThreadLocalRandom.current().nextDouble(0.5, 1), end - now));
    }
  }
}
