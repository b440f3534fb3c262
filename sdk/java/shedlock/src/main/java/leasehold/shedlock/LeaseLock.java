package leasehold.shedlock;

import java.time.Duration;
import java.util.Deque;
import java.util.Optional;
import leasehold.Lease;
import leasehold.LeaseLostException;
import leasehold.LeaseholdException;
import net.javacrumbs.shedlock.core.SimpleLock;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** One lock of ShedLock's. An extension is a new one, on the same lease and with the same token. */
final class LeaseLock implements SimpleLock {
  private static final Logger LOG = LoggerFactory.getLogger(LeaseholdLockProvider.class);

  private final Lease lease;
  private final Deque<Lease> active;

  /** An extension's {@code lockAtLeastFor}, of which the service knows nothing yet. */
  private final Duration atLeast;

  private final long since = System.nanoTime();
  private boolean isSpent;

  LeaseLock(Lease lease, Deque<Lease> active, Duration atLeast) {
    this.lease = lease;
    this.active = active;
    this.atLeast = atLeast;
  }

  /** ShedLock unlocks in a {@code finally}, where an exception would hide the task's own. */
  @Override
  public synchronized void unlock() {
    checkUnspent();
    isSpent = true;
    active.remove(lease);
    Duration left = atLeast.minusNanos(System.nanoTime() - since);
    try {
      if (left.compareTo(Duration.ZERO) > 0) {
        lease.releaseAfter(left);
      } else {
        lease.close();
      }
    } catch (LeaseLostException e) {
      LOG.error("the task under '{}' outlasted its lock: {}", lease.key(), e.getMessage());
    } catch (LeaseholdException e) {
      LOG.error("'{}' may be free before its lockAtLeastFor: {}", lease.key(), e.getMessage());
    }
  }

  /** A lock that could not be extended can still be unlocked, as ShedLock's executor then does. */
  @Override
  public synchronized Optional<SimpleLock> extend(Duration lockAtMostFor, Duration lockAtLeastFor) {
    checkUnspent();
    if (lockAtLeastFor.compareTo(lockAtMostFor) > 0) {
      throw new IllegalArgumentException("lockAtLeastFor is longer than lockAtMostFor");
    }
    try {
      lease.limitHold(lockAtMostFor);
    } catch (LeaseLostException e) {
      return Optional.empty();
    }
    isSpent = true;
    return Optional.of(new LeaseLock(lease, active, lockAtLeastFor));
  }

  private void checkUnspent() {
    if (isSpent) {
      throw new IllegalStateException("'" + lease.key() + "' has been unlocked or extended");
    }
  }
}
