package leasehold.internal.lease;

import static leasehold.internal.Clock.NEVER;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import java.util.ArrayList;
import java.util.List;
import java.util.Objects;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Future;
import leasehold.internal.Clock;
import org.jspecify.annotations.Nullable;

/** What this process knows of one lease. A loss that anyone has seen is recorded for good. */
public final class Hold {
  public final String key;
  public final long token;

  /** The thread that asked for it. */
  final Thread taker = Thread.currentThread();

  /** How many holders it allows on its key, itself included. */
  final int seats;

  /** Completes once the service has been told all that it must hear before the release. */
  volatile Future<?> attendance = CompletableFuture.completedFuture(true);

  private final String leaseId;
  private final List<Runnable> watchers = new ArrayList<>(0);
  private Grant grant;
  private double confirmedUntil;
  private double limit = NEVER;
  private @Nullable Loss loss;
  private boolean released;

  Hold(String key, String leaseId, long token, Grant grant, int seats) {
    this.key = key;
    this.leaseId = leaseId;
    this.token = token;
    this.grant = grant;
    this.seats = seats;
    confirmedUntil = grant.deadline();
  }

  /** Why the lease is no longer held. It reads the clock, so it needs no other thread. */
  public synchronized @Nullable Loss loss() {
    if (loss == null && Clock.now() >= deadline()) {
      end(limit <= confirmedUntil ? Loss.AT_LIMIT : grant.lapse());
    }
    return loss;
  }

  public synchronized double deadline() {
    return Math.min(confirmedUntil, limit);
  }

  /**
   * Calls the watcher at the loss and at the release, or now if one has come. It runs under this
   * object's lock, so it must only hand the news on.
   */
  public synchronized void watch(Runnable watcher) {
    watchers.add(watcher);
    if (loss != null) {
      watcher.run();
    }
  }

  /** One entry of a BatchRenew or a BatchRelease. */
  JsonObject request() {
    return Json.object().add("key", key).add("leaseId", leaseId);
  }

  /** The start of a call about the run that holds this lease. */
  public JsonObject runRequest() {
    return Json.object().add("job", key).add("leaseId", leaseId);
  }

  synchronized Grant grant() {
    return grant;
  }

  /** Returns whether the renewal is the latest, and came in time. */
  synchronized boolean renewed(double sent, JsonObject answer) {
    if (loss() != null || sent < grant.sent()) {
      return false;
    }
    grant = grant.renewed(sent, answer);
    confirmedUntil = Math.max(confirmedUntil, grant.deadline());
    return true;
  }

  /** Returns whether the lease was still held. */
  synchronized boolean limit(double time) {
    if (loss() != null) {
      return false;
    }
    limit = time;
    return true;
  }

  synchronized void lose(Loss why) {
    if (loss() == null) {
      end(why);
    }
  }

  /** Returns false if it had been released before. */
  synchronized boolean markReleased() {
    if (released) {
      return false;
    }
    released = true;
    end(Objects.requireNonNullElse(loss(), Loss.RELEASED));
    return true;
  }

  synchronized boolean isReleased() {
    return released;
  }

  private void end(Loss why) {
    loss = why;
    watchers.forEach(Runnable::run);
  }
}
