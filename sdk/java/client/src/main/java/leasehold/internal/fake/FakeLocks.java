package leasehold.internal.fake;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonArray;
import com.eclipsesource.json.JsonObject;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.Set;
import java.util.function.Function;
import java.util.stream.Stream;
import leasehold.internal.Clock;
import leasehold.internal.Wire;
import leasehold.internal.lease.Ask;

/** The rules for locks, in memory and in short. */
public final class FakeLocks {
  /** How often a waiter looks for an expiry. */
  private static final long POLL_MILLIS = 20;

  private final Map<String, List<FakeLease>> leases = new HashMap<>();
  private final Set<List<String>> doneMarks = new HashSet<>();
  private final Set<String> withdrawnIds = new HashSet<>();
  private long lastToken;
  private boolean isDown;

  public synchronized void free(String key) {
    leases.remove(key);
  }

  public synchronized void setOutage(boolean isDown) {
    this.isDown = isDown;
  }

  synchronized JsonObject call(String method, JsonObject request)
      throws Refusal, InterruptedException {
    checkUp();
    String key = Wire.text(request, "key");
    return switch (method) {
      case "Acquire" -> acquire(List.of(key), request);
      case "AcquireAll" -> acquire(Wire.texts(request, "keys"), request);
      case "Claim" -> claim(request);
      case "BatchRenew" -> each(request, this::renew);
      case "BatchRelease" -> each(request, this::release);
      case "Get" ->
          Json.object()
              .add("lock", Json.object().add("key", key).add("holders", shown(holders(key))));
      case "Check" ->
          Json.object()
              .add(
                  "valid",
                  holders(key).stream()
                      .anyMatch(
                          lease -> lease.isLive() && lease.token == Wire.number(request, "token")));
      default ->
          throw new Refusal(
              400, 3, "INVALID_FIELD", "FakeLeasehold has no " + method + ": use a DevServer");
    };
  }

  private JsonObject acquire(List<String> keys, JsonObject request)
      throws Refusal, InterruptedException {
    double end = Clock.now() + Wire.seconds(request, "wait");
    while (true) {
      checkUp();
      if (withdrawnIds.contains(Wire.text(request, "leaseId"))) {
        throw new Refusal(404, 5, "LEASE_LOST", "the lease was withdrawn");
      }
      if (keys.stream().anyMatch(key -> isDone(key, request))) {
        throw new Refusal(409, 6, "ALREADY_DONE", "the work is already done");
      }
      Optional<String> taken = keys.stream().filter(key -> !hasRoom(key, request)).findFirst();
      if (taken.isEmpty()) {
        return grant(keys, request);
      }
      if (Clock.now() >= end) {
        JsonObject facts = Json.object().add("key", taken.get());
        holders(taken.get()).stream()
            .limit(1)
            .forEach(
                holder ->
                    facts.add("owner", holder.terms.get("owner")).add("token", "" + holder.token));
        throw new Refusal(409, 10, "HELD", "'" + taken.get() + "' is held", facts);
      }
      wait(POLL_MILLIS);
    }
  }

  private JsonObject claim(JsonObject request) {
    Stream<String> free =
        Wire.texts(request, "keys").stream()
            .filter(key -> hasRoom(key, request) && !isDone(key, request));
    return grant(free.limit(Wire.number(request, "count")).toList(), request);
  }

  private JsonObject grant(List<String> keys, JsonObject request) {
    List<FakeLease> granted = new ArrayList<>();
    for (String key : keys) {
      FakeLease lease =
          find(key, request).orElseGet(() -> new FakeLease(key, ++lastToken, request));
      if (!holders(key).contains(lease)) {
        holders(key).add(lease);
      }
      granted.add(lease);
    }
    JsonObject answer =
        granted.isEmpty() ? new JsonObject() : granted.get(0).promise().remove("lease");
    return answer.add("leases", shown(granted));
  }

  private JsonObject renew(JsonObject request) {
    Optional<FakeLease> lease = find(Wire.text(request, "key"), request);
    lease.ifPresent(live -> live.renew(request));
    return lease.map(FakeLease::promise).orElseGet(JsonObject::new);
  }

  private JsonObject release(JsonObject request) {
    String key = Wire.text(request, "key");
    Optional<FakeLease> lease = find(key, request);
    lease.ifPresent(FakeLease::end);
    if (Wire.flag(request, "unused")) {
      withdrawnIds.add(Wire.text(request, "leaseId"));
      lease.ifPresent(holders(key)::remove);
    } else if (Wire.text(request, "outcome").equals("OUTCOME_SUCCEEDED")) {
      lease.ifPresent(ended -> doneMarks.add(List.of(key, Wire.text(ended.terms, "once"))));
    }
    notifyAll();
    return Json.object().add("released", lease.isPresent());
  }

  private boolean isDone(String key, JsonObject request) {
    return request.get("once") != null
        && doneMarks.contains(List.of(key, Wire.text(request, "once")));
  }

  private boolean hasRoom(String key, JsonObject request) {
    List<FakeLease> holders = holders(key);
    return find(key, request).isPresent()
        || (holders.size() < Ask.seats(request)
            && holders.stream().allMatch(holder -> holders.size() < Ask.seats(holder.terms)));
  }

  private Optional<FakeLease> find(String key, JsonObject request) {
    return holders(key).stream()
        .filter(
            lease -> lease.isLive() && lease.terms.get("leaseId").equals(request.get("leaseId")))
        .findAny();
  }

  private List<FakeLease> holders(String key) {
    List<FakeLease> holders = leases.computeIfAbsent(key, unused -> new ArrayList<>());
    holders.removeIf(lease -> !lease.blocks());
    return holders;
  }

  private void checkUp() throws Refusal {
    if (isDown) {
      throw new Refusal(503, 14, "DATABASE_UNAVAILABLE", "FakeLeasehold is in an outage");
    }
  }

  private static JsonObject each(JsonObject batch, Function<JsonObject, JsonObject> rule) {
    JsonArray responses = new JsonArray();
    Wire.objects(batch, "requests").forEach(request -> responses.add(rule.apply(request)));
    return Json.object().add("responses", responses);
  }

  private static JsonArray shown(List<FakeLease> some) {
    JsonArray shown = new JsonArray();
    some.forEach(lease -> shown.add(lease.shown()));
    return shown;
  }
}
