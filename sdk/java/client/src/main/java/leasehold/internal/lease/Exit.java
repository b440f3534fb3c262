package leasehold.internal.lease;

import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.WeakHashMap;
import leasehold.internal.Background;
import leasehold.internal.Clock;

/**
 * Releases what is still held as the JVM ends.
 *
 * <p>Other threads run on beside shutdown hooks. So a lease whose taker may be at work is renewed
 * to the last, and is released by that thread or left to expire.
 */
final class Exit {
  /** The longest that an ending program, or a closing client, waits for its releases. */
  private static final double LINGER = 2;

  /** A keeper with anything to renew or release is kept alive by its timer or its senders. */
  private static final Map<Keeper, Boolean> KEEPERS = new WeakHashMap<>();

  static {
    try {
      Runtime.getRuntime().addShutdownHook(Background.thread("leasehold-exit", Exit::finish));
    } catch (IllegalStateException e) {
      // The first client is being made by another shutdown hook, which must release its own leases.
    }
  }

  private Exit() {}

  static synchronized void register(Keeper keeper) {
    KEEPERS.put(keeper, true);
  }

  static void linger(List<Keeper> keepers) {
    double until = Clock.now() + LINGER;
    try {
      for (Keeper keeper : keepers) {
        keeper.backlog.awaitEmpty(until);
      }
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
  }

  private static synchronized List<Keeper> keepers() {
    return List.copyOf(KEEPERS.keySet());
  }

  private static void finish() {
    Map<Thread, Boolean> idle = new HashMap<>();
    for (Keeper keeper : keepers()) {
      keeper.releaseIdle(taker -> idle.computeIfAbsent(taker, Exit::hasEnded));
    }
    linger(keepers());
  }

  /** A thread that has called {@code System.exit} never returns from it. */
  private static boolean hasEnded(Thread thread) {
    return !thread.isAlive()
        || Arrays.stream(thread.getStackTrace())
            .anyMatch(frame -> frame.getClassName().equals("java.lang.Shutdown"));
  }
}
