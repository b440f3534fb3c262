package leasehold.internal.lease;

import static java.util.Objects.requireNonNull;
import static leasehold.internal.Clock.NEVER;
import static leasehold.internal.Log.LOG;

import com.eclipsesource.json.JsonObject;
import java.util.ArrayList;
import java.util.Comparator;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.TreeSet;
import java.util.concurrent.Future;
import java.util.concurrent.ThreadLocalRandom;
import java.util.function.Consumer;
import leasehold.LeaseholdException;
import leasehold.internal.Background;
import leasehold.internal.Clock;
import leasehold.internal.Wire;
import leasehold.internal.net.Attempt;
import leasehold.internal.net.Service;
import org.jspecify.annotations.Nullable;

/** Renews a client's leases in batches, and notices their deadlines. */
final class Renewer {
  /** A slow server's late answer still counts. Others are sent beside it long before this. */
  private static final double LONGEST_RENEWAL = 15;

  /** One lease's place in the schedule. */
  private static final class Slot {
    final Hold hold;
    final long number;

    /** When to send the next renewal. */
    double due;

    /** That time, or the deadline if it is sooner. The schedule is sorted by it. */
    double wake;

    /** When the latest renewal was sent, if it has not succeeded. */
    double unanswered = NEVER;

    int failures;

    /** When to free the key of a lease that reached its limit. */
    double freeAt = NEVER;

    Slot(Hold hold, long number) {
      this.hold = hold;
      this.number = number;
    }
  }

  private final Service service;
  private final Consumer<Hold> free;
  private final Map<String, List<Slot>> byKey = new HashMap<>();
  private final TreeSet<Slot> schedule =
      new TreeSet<>(
          Comparator.comparingDouble((Slot slot) -> slot.wake)
              .thenComparingLong(slot -> slot.number));
  private long slots;
  private @Nullable Future<?> timer;
  private double timerAt = NEVER;

  /** {@code free} releases a lease that has reached its limit. */
  Renewer(Service service, Consumer<Hold> free) {
    this.service = service;
    this.free = free;
  }

  synchronized void keep(Hold hold) {
    Slot slot = new Slot(hold, slots++);
    byKey.computeIfAbsent(hold.key, unused -> new ArrayList<>(1)).add(slot);
    Grant grant = hold.grant();
    plan(slot, grant.sent() + grant.validFor() - grant.span() + grant.interval());
    setTimer();
  }

  synchronized void forget(Hold hold) {
    slotOf(hold).ifPresent(this::drop);
  }

  /** Has the work told a margin before that many seconds have passed, and then frees the key. */
  synchronized void limit(Hold hold, double seconds) {
    double end = Clock.now() + seconds;
    Optional<Slot> slot = slotOf(hold);
    if (hold.limit(end - Grant.margin(seconds)) && slot.isPresent()) {
      slot.get().freeAt = end;
      plan(slot.get(), slot.get().due);
      setTimer();
    }
  }

  synchronized List<Hold> holdsOf(String key) {
    return byKey.getOrDefault(key, List.of()).stream().map(slot -> slot.hold).toList();
  }

  synchronized List<Hold> all() {
    return schedule.stream().map(slot -> slot.hold).toList();
  }

  private Optional<Slot> slotOf(Hold hold) {
    return byKey.getOrDefault(hold.key, List.of()).stream()
        .filter(slot -> slot.hold.equals(hold))
        .findAny();
  }

  private void drop(Slot slot) {
    schedule.remove(slot);
    byKey.computeIfPresent(
        slot.hold.key, (key, others) -> others.remove(slot) && others.isEmpty() ? null : others);
  }

  private void plan(Slot slot, double due) {
    schedule.remove(slot);
    slot.due = due;
    slot.wake = Math.min(due, slot.hold.deadline());
    schedule.add(slot);
  }

  private void setTimer() {
    if (!schedule.isEmpty() && schedule.first().wake < timerAt) {
      if (timer != null) {
        timer.cancel(false);
      }
      timerAt = schedule.first().wake;
      timer = Background.at(timerAt, this::tick);
    }
  }

  private synchronized void tick() {
    double now = Clock.now();
    List<Slot> due = new ArrayList<>();
    List<Slot> lost = new ArrayList<>();
    for (Slot slot : schedule) {
      // Leases that are nearly due fill up the last batch, so that they come to share calls.
      boolean fills =
          due.size() % Wire.MAX_BATCH != 0 && slot.due <= now + slot.hold.grant().interval() / 2;
      if (slot.wake > now && !fills) {
        break;
      }
      if (slot.hold.loss() != null) {
        lost.add(slot);
      } else if (slot.wake <= now || slot.unanswered == NEVER) {
        due.add(slot);
      }
    }
    for (Slot slot : due) {
      slot.unanswered = now;
      plan(slot, now + slot.hold.grant().patience());
    }
    lost.forEach(this::drop);
    timerAt = NEVER;
    // First, so that renewals go on even if the JVM cannot start a thread just now.
    setTimer();
    for (List<Slot> batch : Wire.batches(due)) {
      Background.run(() -> renew(batch, now));
    }
    if (!lost.isEmpty()) {
      Background.run(() -> lost.forEach(this::report));
    }
  }

  private void report(Slot slot) {
    Loss loss = requireNonNull(slot.hold.loss());
    if (loss == Loss.AT_LIMIT) {
      Background.later(slot.freeAt, () -> free.accept(slot.hold));
    }
    if (loss != Loss.RELEASED) {
      LOG.warn("{}", loss.describe(slot.hold.key));
    }
  }

  private void renew(List<Slot> batch, double sent) throws InterruptedException {
    Attempt attempt = new Attempt(service);
    int turn = attempt.turn();
    double patience =
        batch.stream().mapToDouble(slot -> slot.hold.grant().patience()).min().orElseThrow();
    // A little short, so that the next batch finds the server already changed.
    Future<?> overdue = Background.at(sent + patience * 0.9, () -> service.moveOn(turn));
    try {
      JsonObject request = Wire.batch(batch.stream().map(slot -> slot.hold.request()).toList());
      JsonObject answer = attempt.call("Lock/BatchRenew", request, LONGEST_RENEWAL);
      answered(batch, sent, Keeper.responses(answer, batch.size()));
    } catch (LeaseholdException e) {
      // Even a refusal is tried elsewhere: that server may have a newer list of API keys.
      service.moveOn(turn);
      failed(batch, sent);
      LOG.debug("a renewal failed: {}", e.getMessage());
    } finally {
      overdue.cancel(false);
    }
  }

  private synchronized void answered(List<Slot> batch, double sent, List<JsonObject> responses) {
    for (int place = 0; place < batch.size(); place++) {
      Slot slot = batch.get(place);
      if (!schedule.contains(slot)) {
        continue;
      }
      if (responses.get(place).get("lease") == null) {
        slot.hold.lose(Loss.ENDED);
        plan(slot, sent);
      } else if (slot.hold.renewed(sent, responses.get(place))) {
        slot.unanswered = NEVER;
        slot.failures = 0;
        plan(slot, sent + slot.hold.grant().interval());
      }
    }
    setTimer();
  }

  private synchronized void failed(List<Slot> batch, double sent) {
    double now = Clock.now();
    // One draw for the whole batch keeps it together.
    double jitter = ThreadLocalRandom.current().nextDouble(0.5, 1);
    for (Slot slot : batch) {
      if (slot.unanswered == sent && schedule.contains(slot)) {
        double backoff = 0.02 * (1 << Math.min(slot.failures++, 8));
        plan(slot, now + Math.min(backoff, slot.hold.grant().patience()) * jitter);
      }
    }
    setTimer();
  }
}
