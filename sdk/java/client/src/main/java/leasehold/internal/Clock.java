package leasehold.internal;

import static java.util.concurrent.TimeUnit.NANOSECONDS;

import java.time.Duration;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Future;
import java.util.concurrent.TimeoutException;

/** The monotonic clock. Times and spans are seconds, so that infinity can stand for "never". */
public final class Clock {
  public static final double NEVER = Double.POSITIVE_INFINITY;

  private static final long ORIGIN = System.nanoTime();

  private Clock() {}

  public static double now() {
    return (System.nanoTime() - ORIGIN) / 1e9;
  }

  public static long nanosUntil(double time) {
    return (long) Math.ceil((time - now()) * 1e9);
  }

  public static void sleep(double seconds) throws InterruptedException {
    NANOSECONDS.sleep((long) (seconds * 1e9));
  }

  public static double seconds(Duration span) {
    return (double) span.getSeconds() + span.getNano() / 1e9;
  }

  /** Waits for the future to end in any way, but not past that time. */
  public static void await(Future<?> future, double until) throws InterruptedException {
    try {
      future.get(nanosUntil(until), NANOSECONDS);
    } catch (ExecutionException | TimeoutException e) {
      // The caller looks at the state that it was waiting for.
    }
  }
}
