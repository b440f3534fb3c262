package leasehold.internal.lease;

import static java.util.concurrent.TimeUnit.NANOSECONDS;
import static leasehold.internal.Clock.NEVER;
import static leasehold.internal.Log.LOG;

import com.eclipsesource.json.JsonObject;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Future;
import java.util.concurrent.Semaphore;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.BooleanSupplier;
import leasehold.LeaseholdException;
import leasehold.internal.Background;
import leasehold.internal.Clock;
import leasehold.internal.Wire;
import leasehold.internal.net.Attempt;
import leasehold.internal.net.Service;

/**
 * Tells the service that a run's work goes on, and hears at once when it is to stop. It runs beside
 * the renewals, from the run's grant until its lease is released.
 */
public final class Attendance {
  /** A server that is shutting down may answer a waiting call at once. */
  private static final double SHORTEST_ROUND = 0.05;

  private final Service service;
  private final Hold hold;
  private final Grant pace;
  private final Semaphore changed = new Semaphore(0);
  private final List<Future<?>> calls = new ArrayList<>();

  /** Servers to pass over for these calls alone, since an older one still serves the others. */
  private final AtomicInteger skipped = new AtomicInteger();

  private volatile boolean toldLimit;

  private Attendance(Service service, Hold hold) {
    this.service = service;
    this.hold = hold;
    // A stopping run is kept for a whole TTL at a time, however short its limit was.
    pace = new Grant(0, 0, hold.grant().ttl(), NEVER);
  }

  public static void start(Service service, Hold hold) {
    hold.attendance = Background.start(new Attendance(service, hold)::run);
  }

  private void run() throws InterruptedException {
    hold.watch(changed::release);
    try {
      listen();
      abandonCalls();
      keepOthersOut();
      if (isTimedOut() && !toldLimit) {
        Clock.await(send(true), Clock.now() + pace.patience());
      }
    } finally {
      abandonCalls();
    }
  }

  /** Keeps one waiting call open for as long as the lease is held. */
  private void listen() throws InterruptedException {
    BooleanSupplier isLost = () -> hold.loss() != null;
    while (!isLost.getAsBoolean()) {
      double sent = Clock.now();
      CompletableFuture<Boolean> call = send(false);
      doze(NEVER, () -> call.isDone() || isLost.getAsBoolean());
      doze(call.getNow(false) ? sent + SHORTEST_ROUND : Clock.now() + pace.patience(), isLost);
    }
  }

  /** Paces its calls as renewals are paced, until the work has ended. */
  private void keepOthersOut() throws InterruptedException {
    int failures = 0;
    while (!hold.isReleased()) {
      double sent = Clock.now();
      int turn = service.turn();
      CompletableFuture<Boolean> call = send(true);
      doze(sent + pace.patience(), () -> call.isDone() || hold.isReleased());
      if (call.getNow(false)) {
        failures = 0;
        doze(sent + pace.interval(), hold::isReleased);
      } else if (!call.isDone() && !hold.isReleased()) {
        service.moveOn(turn);
      } else if (++failures >= service.round()) {
        // Each other server was tried at once, since the key is about to pass on.
        doze(sent + pace.patience(), hold::isReleased);
      }
    }
  }

  /** The result says whether the call was answered. */
  private CompletableFuture<Boolean> send(boolean stopping) {
    var answered = new CompletableFuture<Boolean>();
    calls.removeIf(Future::isDone);
    calls.add(
        Background.start(
            () -> {
              try {
                answered.complete(call(stopping));
              } finally {
                answered.complete(false);
                changed.release();
              }
            }));
    return answered;
  }

  private boolean call(boolean stopping) throws InterruptedException {
    int passedOver = skipped.get();
    Attempt attempt = new Attempt(service, passedOver);
    boolean timedOut = stopping && isTimedOut();
    JsonObject request = hold.runRequest().add("stopping", stopping).add("timedOut", timedOut);
    try {
      double timeout = stopping ? Attempt.LONGEST : Attempt.LONGEST_POLL;
      JsonObject answer = attempt.call("Job/AttendRun", request, timeout);
      if (timedOut) {
        toldLimit = true;
      }
      if (Wire.flag(answer, "stop")) {
        hold.lose(Wire.flag(answer, "timedOut") ? Loss.AT_MAX_HOLD : Loss.STOPPED);
      }
      return true;
    } catch (LeaseholdException e) {
      // No error is a loss: an older server lacks this call.
      LOG.debug("a run could not be attended: {}", e.getMessage());
      if (service.turn() + passedOver == attempt.turn()) {
        skipped.compareAndSet(passedOver, passedOver + 1);
      }
      return false;
    }
  }

  private boolean isTimedOut() {
    return hold.loss() == Loss.AT_MAX_HOLD;
  }

  /**
   * Sleeps until that time, or until the end of a call or of the lease makes the condition true.
   */
  private void doze(double until, BooleanSupplier isOver) throws InterruptedException {
    while (!isOver.getAsBoolean() && Clock.now() < until) {
      changed.tryAcquire(Clock.nanosUntil(until), NANOSECONDS);
    }
  }

  private void abandonCalls() {
    calls.forEach(call -> call.cancel(true));
  }
}
