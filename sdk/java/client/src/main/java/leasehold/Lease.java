package leasehold;

import static java.util.Objects.requireNonNull;
import static leasehold.internal.Log.LOG;

import java.time.Duration;
import java.util.Collections;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.CompletableFuture;
import java.util.function.Consumer;
import leasehold.internal.Background;
import leasehold.internal.Clock;
import leasehold.internal.Interrupts;
import leasehold.internal.Wire;
import leasehold.internal.lease.Hold;
import leasehold.internal.lease.Keeper;
import leasehold.internal.lease.Loss;
import org.jspecify.annotations.Nullable;

/**
 * The right to a key, or to several. It renews itself until it is closed, and any thread may use
 * it.
 *
 * <p>Send its {@link #token} with each write, so that a fence can refuse a late one.
 */
public final class Lease implements AutoCloseable {
  private final Keeper keeper;
  private final List<Hold> holds;
  private final boolean hasMark;

  /** Completes at the first loss, or empty at the release. */
  private final CompletableFuture<Optional<LeaseLostException>> end = new CompletableFuture<>();

  private final Interrupter interrupter = new Interrupter();
  private volatile boolean closed;

  Lease(Keeper keeper, List<Hold> holds, boolean hasMark) {
    this.keeper = keeper;
    this.holds = holds;
    this.hasMark = hasMark;
    holds.forEach(hold -> hold.watch(() -> ended(hold)));
  }

  /** The key, of a lease that has only one. */
  public String key() {
    return only().key;
  }

  /** The fencing token, which is greater than that of every earlier grant of the key. */
  public long token() {
    return only().token;
  }

  /** Each key, with its own token. */
  public Map<String, Long> tokens() {
    Map<String, Long> tokens = new LinkedHashMap<>();
    holds.forEach(hold -> tokens.put(hold.key, hold.token));
    return Collections.unmodifiableMap(tokens);
  }

  /**
   * Reads the clock, and calls no server.
   *
   * @throws LeaseLostException if the lease was lost or released
   */
  public void check() {
    for (Hold hold : holds) {
      Loss loss = hold.loss();
      if (loss != null) {
        throw loss.exception(hold.key);
      }
    }
  }

  /** Whether {@link #check} would throw. */
  public boolean isLost() {
    return holds.stream().anyMatch(hold -> hold.loss() != null);
  }

  /** For how long the lease is safe even if no renewal comes. */
  public Duration remaining() {
    double deadline = holds.stream().mapToDouble(Hold::deadline).min().orElseThrow();
    return isLost() ? Duration.ZERO : Duration.ofNanos(Math.max(0, Clock.nanosUntil(deadline)));
  }

  /** Sleeps until the lease is lost, or for the timeout. Returns {@link #isLost}. */
  public boolean awaitLoss(Duration timeout) throws InterruptedException {
    Clock.await(end, Clock.now() + Clock.seconds(timeout));
    return isLost();
  }

  /**
   * Calls the listener once if the lease is lost before its release, or has been already. It runs
   * on a thread of the client's, and may block.
   */
  @SuppressWarnings("FutureReturnValueIgnored")
  public Lease onLoss(Consumer<? super LeaseLostException> listener) {
    requireNonNull(listener);
    end.thenAccept(loss -> loss.ifPresent(e -> Background.run(() -> listener.accept(e))));
    return this;
  }

  /**
   * Has a loss interrupt the calling thread. No such interrupt comes after the lease is closed, and
   * closing it on that thread clears one that came.
   */
  @SuppressWarnings("FutureReturnValueIgnored")
  public Lease interruptOnLoss() {
    Runnable interrupt = interrupter.ofThisThread();
    end.thenAccept(loss -> loss.ifPresent(e -> Background.run(interrupt::run)));
    return this;
  }

  /**
   * Ends the lease that long from now. Unlike {@code maxHold}, which the service keeps, this limit
   * is the client's, and a later call moves it. The lease counts as lost a little before the key is
   * freed.
   *
   * @throws LeaseLostException if it is too late
   */
  public void limitHold(Duration fromNow) {
    keeper.limit(holds, Wire.positive("the limit", fromNow));
    check();
  }

  /**
   * Releases the lease, and records how the work went. It does nothing the second time.
   *
   * @throws LeaseLostException if the lease was not held to the end
   * @throws UnavailableException if no server confirmed it. The client goes on trying for 30 s.
   */
  public void release(Outcome outcome, String message) {
    requireNonNull(outcome);
    requireNonNull(message);
    finish(() -> keeper.release(holds, outcome, message));
  }

  /** As {@link #release(Outcome, String)}, with no message. */
  public void release(Outcome outcome) {
    release(outcome, "");
  }

  /**
   * Ends the work's use of the lease now, but leaves the key taken for the delay, even if this
   * program ends. It throws as {@link #release(Outcome, String)} does.
   */
  public void releaseAfter(Duration delay) {
    double seconds = Wire.positive("the delay", delay);
    finish(() -> keeper.releaseAfter(holds, seconds));
  }

  /**
   * Releases the lease with no outcome, since it cannot see whether the work threw. If no server
   * confirms that, it logs a warning and goes on trying in the background.
   *
   * @throws LeaseLostException if the lease was not held to the end
   */
  @Override
  public void close() {
    if (hasMark && !closed) {
      LOG.warn("{} stays undone: use run(), or release(Outcome.SUCCEEDED)", this);
    }
    closeWith(Outcome.UNSPECIFIED, "");
  }

  /**
   * Does the work, and releases the lease with its outcome. A loss interrupts the work.
   *
   * @throws LeaseLostException if the lease was not held to the end. What the work threw is then
   *     among its suppressed exceptions.
   */
  public <T extends @Nullable Object, E extends Exception> T call(Task<T, E> work) throws E {
    T result;
    try {
      interruptOnLoss().check();
      result = work.call(this);
    } catch (Exception | Error e) {
      try {
        closeWith(Outcome.FAILED, e.toString());
      } catch (LeaseLostException lost) {
        lost.addSuppressed(e);
        throw lost;
      }
      throw e;
    }
    closeWith(Outcome.SUCCEEDED, "");
    return result;
  }

  /** As {@link #call}, for work with no result. */
  public <E extends Exception> void run(Work<Lease, E> work) throws E {
    call(
        lease -> {
          work.run(lease);
          return true;
        });
  }

  @Override
  public String toString() {
    return "Lease" + tokens();
  }

  private void closeWith(Outcome outcome, String message) {
    try {
      release(outcome, message);
    } catch (LeaseLostException e) {
      throw e;
    } catch (LeaseholdException e) {
      LOG.warn("the release of {} is not confirmed yet: {}", this, e.getMessage());
    }
  }

  private void finish(Background.Task release) {
    closed = true;
    interrupter.disarm();
    // The lease is still renewed while its release waits for a place.
    Runnable leaveGate = keeper.service.shortCalls.enterUninterruptibly();
    try {
      Interrupts.despite(release);
    } finally {
      leaveGate.run();
    }
  }

  private void ended(Hold hold) {
    Optional<Loss> loss = Optional.ofNullable(hold.loss()).filter(why -> why != Loss.RELEASED);
    end.complete(loss.map(why -> why.exception(hold.key)));
  }

  private Hold only() {
    if (holds.size() != 1) {
      throw new IllegalStateException("this lease has several keys: use tokens()");
    }
    return holds.get(0);
  }
}
