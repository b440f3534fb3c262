package leasehold.internal.net;

import java.util.HashMap;
import java.util.HashSet;
import java.util.Map;
import java.util.Set;
import leasehold.internal.Background;
import leasehold.internal.Clock;

/**
 * The open waits and watches of a client.
 *
 * <p>HTTP/1.1 has no pings, so each second a cheap read checks on every server that has some. A
 * frozen one is found out within the 4 s for which the others keep its waiters' places.
 */
final class LongCalls {
  private static final double PROBE_INTERVAL = 1;

  /** It needs a probe from the time {@code due}. */
  private record Entry(Route route, String key, double due) {}

  private final Service service;
  private final Map<Attempt, Entry> open = new HashMap<>();
  private final Set<Route> probing = new HashSet<>();
  private boolean isTicking;

  LongCalls(Service service) {
    this.service = service;
  }

  /** Notes that the call has just been sent or heard from, and may be silent for {@code quiet}. */
  synchronized void watch(Attempt attempt, Route route, String key, double quiet) {
    service.checkOpen();
    open.put(attempt, new Entry(route, key, Clock.now() + quiet));
    if (!isTicking) {
      isTicking = true;
      Background.later(Clock.now() + PROBE_INTERVAL, this::tick);
    }
  }

  synchronized void forget(Attempt attempt) {
    open.remove(attempt);
  }

  synchronized void cancelAll() {
    open.keySet().forEach(Attempt::cancel);
  }

  private synchronized void tick() {
    double now = Clock.now();
    isTicking = !open.isEmpty();
    if (isTicking) {
      Background.later(now + PROBE_INTERVAL, this::tick);
    }
    for (Entry entry : open.values()) {
      if (entry.due <= now && probing.add(entry.route)) {
        Background.run(() -> probe(entry, now));
      }
    }
  }

  private void probe(Entry probed, double sent) throws InterruptedException {
    Attempt probe = new Attempt(service, probed.route);
    try {
      probe.probe(probed.key);
    } finally {
      synchronized (this) {
        probing.remove(probed.route);
        open.forEach(
            (attempt, entry) -> {
              if (probe.timedOut() && entry.route.equals(probed.route) && entry.due <= sent) {
                attempt.giveUpOnServer();
              }
            });
      }
    }
  }
}
