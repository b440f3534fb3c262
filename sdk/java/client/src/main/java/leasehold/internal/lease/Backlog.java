package leasehold.internal.lease;

import static java.util.concurrent.TimeUnit.NANOSECONDS;
import static leasehold.internal.Log.LOG;

import com.eclipsesource.json.JsonObject;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Future;
import leasehold.internal.Background;
import leasehold.internal.Clock;
import leasehold.internal.Wire;
import leasehold.internal.net.Retry;
import leasehold.internal.net.Service;
import org.jspecify.annotations.Nullable;

/** The releases that nobody waits for. They are repeated through an outage. */
final class Backlog {
  /** After this long a lease is left to expire, which also bounds the backlog in an outage. */
  private static final double GIVE_UP_AFTER = 30;

  private static final int SENDERS = 8;

  private record Batch(
      List<JsonObject> requests, List<Hold> after, double end, CompletableFuture<Void> done) {
    List<String> keys() {
      return requests.stream().map(request -> Wire.text(request, "key")).toList();
    }
  }

  private final Service service;
  private final Deque<Batch> unsent = new ArrayDeque<>();
  private final Map<String, CompletableFuture<Void>> doneByKey = new HashMap<>();
  private int senders;

  Backlog(Service service) {
    this.service = service;
  }

  /** The runs of the leases in {@code after} first get to say why they ended. */
  synchronized void add(List<JsonObject> requests, List<Hold> after) {
    for (List<JsonObject> part : Wire.batches(requests)) {
      Batch batch = new Batch(part, after, Clock.now() + GIVE_UP_AFTER, new CompletableFuture<>());
      unsent.add(batch);
      batch.keys().forEach(key -> doneByKey.merge(key, batch.done, CompletableFuture::allOf));
      if (senders < SENDERS) {
        Background.run(this::send);
        senders++;
      }
    }
  }

  /** The releases of those keys that are under way now. */
  synchronized List<Future<?>> underWay(List<String> keys) {
    return keys.stream().<Future<?>>map(doneByKey::get).filter(Objects::nonNull).toList();
  }

  synchronized void awaitEmpty(double until) throws InterruptedException {
    while (senders > 0 && Clock.now() < until) {
      NANOSECONDS.timedWait(this, Clock.nanosUntil(until));
    }
  }

  private void send() throws InterruptedException {
    for (Batch batch; (batch = next()) != null; ) {
      try {
        for (Hold hold : batch.after) {
          Clock.await(hold.attendance, batch.end);
        }
        if (Clock.now() < batch.end) {
          Retry retry = new Retry(service).endless().until(batch.end);
          service.call("Lock/BatchRelease", Wire.batch(batch.requests), retry);
        }
      } catch (RuntimeException e) {
        LOG.debug("leases are left to expire: {}", e.getMessage());
      } finally {
        finish(batch);
      }
    }
  }

  private synchronized void finish(Batch batch) {
    batch.done.complete(null);
    for (String key : batch.keys()) {
      doneByKey.computeIfPresent(key, (unused, done) -> done.isDone() ? null : done);
    }
  }

  /** A sender that gets nothing has ended. */
  private synchronized @Nullable Batch next() {
    if (unsent.isEmpty()) {
      senders--;
      notifyAll();
    }
    return unsent.poll();
  }
}
