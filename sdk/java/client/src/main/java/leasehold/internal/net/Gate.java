package leasehold.internal.net;

import static java.util.concurrent.TimeUnit.NANOSECONDS;

import java.util.concurrent.Future;
import java.util.concurrent.Semaphore;
import java.util.concurrent.atomic.AtomicBoolean;
import leasehold.internal.Background;
import leasehold.internal.Clock;

/**
 * Lets a crowd of threads make their calls a few at a time. Each call takes a connection, and
 * thousands of new ones at once would keep a renewal waiting at the server.
 */
public final class Gate {
  private static final int WIDTH = 64;

  /** By then a call most likely stands in line, or has met an outage, and must not stop others. */
  private static final double LONGEST_PASSAGE = 0.1;

  private final Semaphore places = new Semaphore(WIDTH, true);

  /** Waits for a place, but not past that time. Gives what leaves it. */
  public Runnable enter(double until) throws InterruptedException {
    return pass(places.tryAcquire(Clock.nanosUntil(until), NANOSECONDS));
  }

  /** As {@link #enter}, for clean-up. An interrupt stays set. */
  public Runnable enterUninterruptibly() {
    places.acquireUninterruptibly();
    return pass(true);
  }

  private Runnable pass(boolean withPlace) {
    AtomicBoolean hasPlace = new AtomicBoolean(withPlace);
    Runnable leave =
        () -> {
          if (hasPlace.getAndSet(false)) {
            places.release();
          }
        };
    Future<?> overdue = Background.at(Clock.now() + LONGEST_PASSAGE, leave);
    return () -> {
      overdue.cancel(false);
      leave.run();
    };
  }
}
