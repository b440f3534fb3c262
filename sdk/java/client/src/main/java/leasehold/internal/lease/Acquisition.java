package leasehold.internal.lease;

import static leasehold.internal.Clock.NEVER;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Optional;
import java.util.UUID;
import java.util.concurrent.Future;
import java.util.function.Function;
import leasehold.HeldException;
import leasehold.LeaseLostException;
import leasehold.LeaseholdException;
import leasehold.RefusedException;
import leasehold.UnavailableException;
import leasehold.internal.Clock;
import leasehold.internal.Wire;
import leasehold.internal.net.Attempt;
import leasehold.internal.net.Retry;
import leasehold.internal.net.Service;

/** The one way that leases are taken: repeats under one id, and withdraws it if it fails. */
public final class Acquisition {
  /** The most that the service takes in one call. */
  private static final double LONGEST_WAIT = 24 * 3600;

  /** A waiting call that fails sooner than this was refused, not cut. */
  private static final double SHORTEST_STAND = 0.2;

  private final Keeper keeper;
  private final Service service;
  private final Ask ask;
  private final boolean waits;
  private final double end;
  private boolean onlyTries;
  private boolean hasStood;

  public Acquisition(Keeper keeper, Ask ask, double wait) {
    this.keeper = keeper;
    this.ask = ask;
    service = keeper.service;
    waits = wait > 0;
    end = Clock.now() + wait;
  }

  /** Takes the leases, and has them renewed. */
  public List<Hold> take() throws InterruptedException {
    // A thread that reads a key already tries first, to see whom it would wait behind.
    List<String> reading = waits ? refuseToWaitForSelf() : List.of();
    onlyTries = !reading.isEmpty();
    Retry lostGrants = retry();
    List<Future<?>> releases = releasesInTheWay();
    while (true) {
      Runnable leaveGate = service.acquisitions.enter(waits ? end : NEVER);
      double started = Clock.now();
      try {
        return underOneId();
      } catch (LeaseLostException e) {
        // Losses that are a long wait apart are not one outage.
        if (Clock.now() - started > service.timeout) {
          lostGrants.reset();
        }
        lostGrants.pause(new UnavailableException("each lease ended before its grant arrived", e));
        releases = releasesInTheWay();
      } catch (HeldException e) {
        if (onlyTries && reading.contains(e.key()) && e.waiters() > 0) {
          throw alreadyHolding(e.key(), ", and a writer waits for it");
        }
        if (Clock.now() >= end && releases.isEmpty()) {
          throw e;
        }
        double until = Clock.now() + service.timeout;
        for (Future<?> release : releases) {
          Clock.await(release, until);
        }
        releases = List.of();
        onlyTries = false;
      } finally {
        leaveGate.run();
      }
    }
  }

  /** Whether the service has let it stand in line, and so accepts its call. */
  public boolean hasStood() {
    return hasStood;
  }

  /**
   * Starts to keep the leases in an answer, each with its full time. Those that have ended are left
   * out.
   *
   * @throws LeaseLostException if none is left, or if they ran out before they could be renewed
   */
  public List<Hold> collect(String leaseId, double sent, JsonObject answer)
      throws InterruptedException {
    List<JsonObject> leases =
        Wire.optional(answer, "lease").map(List::of).orElse(Wire.objects(answer, "leases"));
    boolean isClaim = ask.method().equals("Lock/Claim");
    if (leases.isEmpty()) {
      if (isClaim) {
        return List.of();
      }
      throw new RefusedException("the answer has no lease; is it a Leasehold server?", "");
    }
    double ttl = Wire.seconds(leases.get(0), "ttl");
    Grant grant = new Grant(sent, Wire.seconds(answer, "validFor"), ttl, ask.maxHold());
    List<Optional<Grant>> grants = fresh(leases, leaseId, grant);
    List<Hold> holds = new ArrayList<>();
    int seats = Ask.seats(ask.terms());
    for (int place = 0; place < leases.size(); place++) {
      String key = Wire.text(leases.get(place), "key");
      long token = Wire.number(leases.get(place), "token");
      grants.get(place).ifPresent(g -> holds.add(new Hold(key, leaseId, token, g, seats)));
    }
    // A claim may come back with fewer, but with none it would say that nothing is free.
    if (holds.size() < (isClaim ? 1 : leases.size())) {
      throw Loss.ENDED.exception(ask.keys().get(0));
    }
    holds.forEach(keeper.renewer::keep);
    // Closing the client ends the leases that it sees, and it may have missed these.
    if (service.isClosed()) {
      keeper.giveBack(holds);
      service.checkOpen();
    }
    return holds;
  }

  private List<Hold> underOneId() throws InterruptedException {
    String leaseId = UUID.randomUUID().toString();
    Retry retry = retry();
    Attempt standing = null;
    boolean inDoubt = false;
    try {
      while (true) {
        service.checkOpen();
        double wait = onlyTries ? 0 : Math.min(Math.max(0, end - Clock.now()), LONGEST_WAIT);
        Attempt attempt = new Attempt(service);
        Optional<JsonObject> answer = Optional.empty();
        LeaseholdException error = null;
        try {
          answer = send(attempt, ask.request(leaseId), wait, retry.attemptTimeout());
        } catch (LeaseholdException e) {
          error = e;
        } finally {
          // Only a refusal is sure to have taken nothing.
          if (attempt.wasSent() && (error == null || error instanceof UnavailableException)) {
            inDoubt = true;
            hasStood |= attempt.hasStood(SHORTEST_STAND);
          }
        }
        if (answer.isPresent()) {
          List<Hold> holds = collect(leaseId, attempt.started, answer.get());
          inDoubt = false;
          return holds;
        }
        if (error == null) {
          // The call stays open, and so in line, until its repeat has taken over its place.
          if (standing != null) {
            standing.close();
          }
          standing = attempt;
          retry.reset();
          continue;
        }
        service.checkOpen();
        // A try is refused during a recovery, but a waiter sits it out.
        onlyTries &= !attempt.metRecovery();
        if (wait > 0 && error instanceof UnavailableException && wasCut(attempt)) {
          retry.reset();
        } else {
          retry.pause(error);
        }
      }
    } finally {
      if (standing != null) {
        standing.close();
      }
      if (inDoubt) {
        keeper.withdraw(ask.keys(), leaseId);
      }
    }
  }

  private Optional<JsonObject> send(
      Attempt attempt, JsonObject request, double wait, double timeout)
      throws InterruptedException {
    if (wait == 0) {
      return Optional.of(attempt.call(ask.method(), request, timeout));
    }
    request.add("wait", Wire.duration(wait));
    return attempt.stand(ask.method(), request, wait + timeout, ask.keys().get(0));
  }

  /** Whether a failed call stood in line at a service that works, as when a proxy times it out. */
  private boolean wasCut(Attempt attempt) throws InterruptedException {
    if (!attempt.wasSent() || Clock.now() - attempt.started < SHORTEST_STAND) {
      return false;
    }
    return attempt.hasStood(SHORTEST_STAND)
        || !(new Attempt(service).probe(ask.keys().get(0)) instanceof UnavailableException);
  }

  /** Each lease's grant, renewed if it is stale, or nothing for a lease that has ended. */
  private List<Optional<Grant>> fresh(List<JsonObject> leases, String leaseId, Grant grant)
      throws InterruptedException {
    try {
      if (grant.isStale()) {
        return renew(leases, leaseId, grant);
      }
    } catch (LeaseholdException e) {
      if (Clock.now() >= grant.deadline()) {
        throw Loss.UNCONFIRMED.exception(ask.keys().get(0));
      }
    }
    return Collections.nCopies(leases.size(), Optional.of(grant));
  }

  private List<Optional<Grant>> renew(List<JsonObject> leases, String leaseId, Grant grant)
      throws InterruptedException {
    Function<JsonObject, JsonObject> entry =
        lease -> Json.object().add("key", lease.get("key")).add("leaseId", leaseId);
    JsonObject request = Wire.batch(leases.stream().map(entry).toList());
    Retry retry = new Retry(service).until(Clock.now() + grant.span() / 4);
    while (true) {
      Attempt attempt = new Attempt(service);
      try {
        JsonObject answer = attempt.call("Lock/BatchRenew", request, retry.attemptTimeout());
        return Keeper.responses(answer, leases.size()).stream()
            .map(
                each -> Wire.optional(each, "lease").map(l -> grant.renewed(attempt.started, each)))
            .toList();
      } catch (LeaseholdException e) {
        retry.pause(e);
      }
    }
  }

  /**
   * Throws if this thread's own leases leave it no room. Gives the keys it shares with no limit.
   */
  private List<String> refuseToWaitForSelf() {
    List<String> reading = new ArrayList<>();
    for (String key : ask.keys()) {
      int own = 0;
      int seats = Ask.seats(ask.terms());
      for (Hold hold : keeper.renewer.holdsOf(key)) {
        if (hold.taker.equals(Thread.currentThread()) && hold.loss() == null) {
          own++;
          // As at the service, the smallest limit counts.
          seats = Math.min(seats, hold.seats);
        }
      }
      if (own >= seats) {
        throw alreadyHolding(key, "");
      }
      if (own > 0 && seats == Integer.MAX_VALUE) {
        reading.add(key);
      }
    }
    return reading;
  }

  /** A try must not take a lease that this client is still giving back for another's. */
  private List<Future<?>> releasesInTheWay() {
    return waits ? List.of() : keeper.backlog.underWay(ask.keys());
  }

  private Retry retry() {
    return new Retry(service).until(waits ? end : NEVER);
  }

  private static IllegalStateException alreadyHolding(String key, String more) {
    return new IllegalStateException("this thread already holds '" + key + "'" + more);
  }
}
