package leasehold;

import static leasehold.internal.Clock.NEVER;

import com.eclipsesource.json.Json;
import java.time.Duration;
import java.util.List;
import java.util.Optional;
import leasehold.internal.Clock;
import leasehold.internal.Interrupts;
import leasehold.internal.lease.Acquisition;
import leasehold.internal.lease.Ask;
import leasehold.internal.lease.Keeper;

/** A lock to be taken. Once its options are set, it may be used many times and by many threads. */
public final class LockRequest extends Terms<LockRequest> {
  private final List<String> keys;
  private double wait = NEVER;

  LockRequest(Keeper keeper, String owner, List<String> keys) {
    super(keeper, owner);
    this.keys = keys;
  }

  /** Limits the wait in line, which then ends with a {@link HeldException}. Zero only tries. */
  public LockRequest maxWait(Duration maxWait) {
    wait = Math.max(0, Clock.seconds(maxWait));
    return this;
  }

  /** Shares the key with other readers. */
  public LockRequest shared() {
    return set("mode", Json.value("MODE_SHARED"));
  }

  /** Shares the key among at most that many holders, as a semaphore does. For one key only. */
  public LockRequest limit(int holders) {
    return shared().set("limit", Json.value(atLeastOne("limit", holders)));
  }

  /** Keeps the key taken this long from its grant, even if released sooner. For one key only. */
  public LockRequest minHold(Duration minHold) {
    if (minHold.isZero()) {
      fields.remove("minHold");
      return this;
    }
    return set("minHold", minHold);
  }

  /**
   * Throws {@link AlreadyDoneException} if work with this key and mark has succeeded. For one key
   * only.
   */
  public LockRequest once(String mark) {
    return setText("once", mark);
  }

  /** How long the mark stays done: by default, until an operator forgets it. */
  public LockRequest remember(Duration remember) {
    return set("remember", remember);
  }

  /**
   * Waits in line, and takes the lock.
   *
   * @throws InterruptedException if the thread is interrupted, which leaves the line
   * @throws IllegalStateException if this thread's own lease is in the way
   */
  public Lease acquire() throws InterruptedException {
    return take(wait);
  }

  /** Takes the lock unless others hold it or are in line. An outage throws, and is never empty. */
  public Optional<Lease> tryAcquire() {
    try {
      return Optional.of(Interrupts.unchecked(() -> take(0)));
    } catch (HeldException e) {
      return Optional.empty();
    }
  }

  private Lease take(double seconds) throws InterruptedException {
    Ask ask =
        keys.size() == 1 ? ask("Lock/Acquire", "key", keys.get(0)) : ask("Lock/AcquireAll", keys);
    return lease(new Acquisition(keeper, ask, seconds).take());
  }
}
