package leasehold.internal.lease;

import static java.util.Objects.requireNonNull;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import java.util.List;
import java.util.function.Function;
import java.util.function.Predicate;
import leasehold.LeaseholdException;
import leasehold.Outcome;
import leasehold.UnavailableException;
import leasehold.internal.Background;
import leasehold.internal.Clock;
import leasehold.internal.Wire;
import leasehold.internal.net.Retry;
import leasehold.internal.net.Service;

/** A client's leases, from their grant to their release. */
public final class Keeper {
  private static final int MAX_MESSAGE_BYTES = 1024;

  public final Service service;
  final Renewer renewer;
  final Backlog backlog;

  public Keeper(Service service) {
    this.service = service;
    backlog = new Backlog(service);
    renewer = new Renewer(service, this::freeAtLimit);
    Exit.register(this);
  }

  /** Ends each hold that many seconds from now. */
  public void limit(List<Hold> holds, double seconds) {
    holds.forEach(hold -> renewer.limit(hold, seconds));
  }

  /**
   * Returns only if every lease was held to the end. Whatever it cannot confirm goes on in the
   * background.
   */
  public void release(List<Hold> holds, Outcome outcome, String message)
      throws InterruptedException {
    List<Hold> held = stop(holds);
    List<Hold> lost = held.stream().filter(hold -> hold.loss() != Loss.RELEASED).toList();
    if (!lost.isEmpty()) {
      // Work that lost a lease may have stopped halfway, so it must not mark a `once` as done.
      Outcome told = outcome == Outcome.SUCCEEDED ? Outcome.FAILED : outcome;
      backlog.add(requests(held, told, message), lost);
      throw requireNonNull(lost.get(0).loss()).exception(lost.get(0).key);
    }
    if (held.isEmpty()) {
      return;
    }
    // The keys of one lease fit one call, since they came from one.
    List<JsonObject> requests = requests(held, outcome, message);
    List<JsonObject> responses;
    try {
      JsonObject answer = service.call("Lock/BatchRelease", Wire.batch(requests), lastRetry(held));
      responses = responses(answer, held.size());
    } catch (LeaseholdException | InterruptedException e) {
      backlog.add(requests, List.of());
      throw e;
    }
    checkEach(held, responses, response -> Wire.flag(response, "released"));
  }

  /** Has the service keep the keys for that many seconds, and releases them then. */
  public void releaseAfter(List<Hold> holds, double seconds) throws InterruptedException {
    if (holds.stream().anyMatch(hold -> hold.loss() != null)) {
      release(holds, Outcome.UNSPECIFIED, "");
      return;
    }
    List<Hold> held = stop(holds);
    List<JsonObject> releases = requests(held, Outcome.UNSPECIFIED, "");
    Background.later(Clock.now() + seconds, () -> backlog.add(releases, List.of()));
    // The service may count the TTL from just before the call, so the expiry is only a fallback.
    String ttl = Wire.duration(seconds + 1);
    JsonObject request = Wire.batch(held.stream().map(h -> h.request().add("ttl", ttl)).toList());
    JsonObject answer = service.call("Lock/BatchRenew", request, lastRetry(held));
    checkEach(held, responses(answer, held.size()), response -> response.get("lease") != null);
  }

  /** Tells the holders of the key at once what their next renewal would. */
  public void lose(String key) {
    renewer.holdsOf(key).forEach(hold -> hold.lose(Loss.ENDED));
  }

  /** Gives back leases under which nothing was done. */
  public void giveBack(List<Hold> holds) {
    backlog.add(
        stop(holds).stream().map(hold -> hold.request().add("unused", true)).toList(), List.of());
  }

  /** Leaves the line, frees a grant that was on its way, and stops a late copy of the call. */
  public void withdraw(List<String> keys, String leaseId) {
    Function<String, JsonObject> request =
        key -> Json.object().add("key", key).add("leaseId", leaseId).add("unused", true);
    backlog.add(keys.stream().map(request).toList(), List.of());
  }

  /** Ends every lease. One whose thread may still be at work keeps its key until it is closed. */
  public void close() {
    service.close();
    releaseIdle(taker -> taker.equals(Thread.currentThread()) || !taker.isAlive());
    renewer.all().forEach(hold -> hold.lose(Loss.CLOSED));
    Exit.linger(List.of(this));
  }

  /** Releases the leases whose takers can do no more work under them. */
  void releaseIdle(Predicate<Thread> isIdle) {
    List<Hold> idle = renewer.all().stream().filter(hold -> isIdle.test(hold.taker)).toList();
    for (Hold hold : idle) {
      hold.lose(Loss.CLOSED);
      renewer.forget(hold);
    }
    // They are not marked as released, so that closing one later still reports the loss.
    backlog.add(requests(idle, Outcome.UNSPECIFIED, ""), List.of());
  }

  static List<JsonObject> responses(JsonObject answer, int asked) {
    List<JsonObject> responses = Wire.objects(answer, "responses");
    if (responses.size() != asked) {
      throw new UnavailableException("the answer does not fit the request", null);
    }
    return responses;
  }

  /** The work is not done yet, so the lease's own {@code close} must still report the loss. */
  private void freeAtLimit(Hold hold) {
    backlog.add(requests(List.of(hold), Outcome.FAILED, "it reached its time limit"), List.of());
  }

  /** Stops renewing, and gives those that had not been released before. */
  private List<Hold> stop(List<Hold> holds) {
    holds.forEach(renewer::forget);
    return holds.stream().filter(Hold::markReleased).toList();
  }

  private Retry lastRetry(List<Hold> holds) {
    double deadline = holds.stream().mapToDouble(Hold::deadline).max().orElse(0);
    return new Retry(service).patient().until(Math.max(deadline, Clock.now() + 1));
  }

  private static void checkEach(
      List<Hold> holds, List<JsonObject> responses, Predicate<JsonObject> wasHeld) {
    for (int place = 0; place < holds.size(); place++) {
      if (!wasHeld.test(responses.get(place))) {
        throw Loss.ENDED.exception(holds.get(place).key);
      }
    }
  }

  private static List<JsonObject> requests(List<Hold> holds, Outcome outcome, String message) {
    JsonObject report = new JsonObject();
    if (outcome != Outcome.UNSPECIFIED) {
      report.add("outcome", "OUTCOME_" + outcome.name());
    }
    if (!message.isEmpty()) {
      report.add("message", Wire.fit(message, MAX_MESSAGE_BYTES));
    }
    return holds.stream().map(hold -> hold.request().merge(report)).toList();
  }
}
