package leasehold;

import static leasehold.internal.Clock.NEVER;
import static leasehold.internal.Log.LOG;

import leasehold.internal.Clock;
import leasehold.internal.lease.Acquisition;
import leasehold.internal.lease.Keeper;
import org.jspecify.annotations.Nullable;

/** A candidate for leader. Keep it, and call {@link #campaign} for each term. */
public final class Election extends Terms<Election> {
  private final String key;
  private volatile boolean established;

  Election(Keeper keeper, String owner, String key) {
    super(keeper, owner);
    this.key = key;
  }

  /**
   * Waits to become the leader, through any outage. Close the lease to resign. Once the service has
   * accepted this candidate, a refusal is only logged.
   */
  public Lease campaign() throws InterruptedException {
    Class<?> reported = null;
    while (true) {
      Acquisition acquisition = new Acquisition(keeper, ask("Lock/Acquire", "key", key), NEVER);
      try {
        Lease lease = lease(acquisition.take());
        established = true;
        return lease;
      } catch (UnavailableException | DisabledException | LimitReachedException e) {
        reported = report(e, reported);
      } catch (LeaseholdException e) {
        if (!established && !acquisition.hasStood()) {
          throw e;
        }
        keeper.service.moveOn(keeper.service.turn());
        reported = report(e, reported);
      }
      if (acquisition.hasStood()) {
        established = true;
      }
      Clock.sleep(1);
    }
  }

  private Class<?> report(LeaseholdException error, @Nullable Class<?> reported) {
    if (error.getClass() != reported) {
      LOG.warn("cannot campaign for '{}', and keeps trying: {}", key, error.getMessage());
    }
    return error.getClass();
  }
}
