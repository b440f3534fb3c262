package leasehold.integration;

import java.time.Duration;
import java.util.Map;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.Condition;
import java.util.concurrent.locks.Lock;
import java.util.function.Supplier;
import leasehold.HeldException;
import leasehold.Lease;
import leasehold.LockRequest;

/**
 * A re-entrant lock across processes. A registry's locks for one key act as one.
 *
 * <p>An outage throws {@link leasehold.UnavailableException}, and never makes {@code tryLock}
 * false. Once the lease is lost, each {@code unlock}, and locking again before the last of them,
 * throws {@link leasehold.LeaseLostException}.
 */
public final class LeaseholdLock implements Lock {
  /** A thread's lease, and how many times it has locked. */
  record Entry(Lease lease, int depth) {}

  private final String key;
  private final Supplier<LockRequest> request;
  private final ThreadLocal<Map<String, Entry>> held;

  LeaseholdLock(String key, Supplier<LockRequest> request, ThreadLocal<Map<String, Entry>> held) {
    this.key = key;
    this.request = request;
    this.held = held;
  }

  /** This thread's lease, for its token and its {@code check()}. */
  public Lease lease() {
    return entry().lease;
  }

  /** An interrupt does not end the wait, but sends it to the back of the line. */
  @Override
  public void lock() {
    uninterruptibly(request.get());
  }

  @Override
  public void lockInterruptibly() throws InterruptedException {
    take(request.get());
  }

  @Override
  public boolean tryLock() {
    try {
      uninterruptibly(request.get().maxWait(Duration.ZERO));
      return true;
    } catch (HeldException e) {
      return false;
    }
  }

  @Override
  public boolean tryLock(long time, TimeUnit unit) throws InterruptedException {
    try {
      take(request.get().maxWait(Duration.ofNanos(unit.toNanos(time))));
      return true;
    } catch (HeldException e) {
      return false;
    }
  }

  @Override
  public void unlock() {
    Entry entry = entry();
    if (entry.depth > 1) {
      held.get().put(key, new Entry(entry.lease, entry.depth - 1));
      entry.lease.check();
    } else {
      held.get().remove(key);
      entry.lease.close();
    }
  }

  @Override
  public Condition newCondition() {
    throw new UnsupportedOperationException("a lock across processes has no conditions");
  }

  @Override
  public String toString() {
    return "LeaseholdLock[" + key + "]";
  }

  private void take(LockRequest asked) throws InterruptedException {
    if (Thread.interrupted()) {
      throw new InterruptedException();
    }
    Entry entry = held.get().get(key);
    if (entry == null) {
      held.get().put(key, new Entry(asked.acquire(), 1));
    } else {
      entry.lease.check();
      held.get().put(key, new Entry(entry.lease, entry.depth + 1));
    }
  }

  private void uninterruptibly(LockRequest asked) {
    boolean interrupted = false;
    try {
      while (true) {
        try {
          take(asked);
          return;
        } catch (InterruptedException e) {
          interrupted = true;
        }
      }
    } finally {
      if (interrupted) {
        Thread.currentThread().interrupt();
      }
    }
  }

  private Entry entry() {
    Entry entry = held.get().get(key);
    if (entry == null) {
      throw new IllegalMonitorStateException("this thread does not hold '" + key + "'");
    }
    return entry;
  }
}
