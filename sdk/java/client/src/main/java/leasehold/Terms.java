package leasehold;

import static java.util.Objects.requireNonNull;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonArray;
import com.eclipsesource.json.JsonObject;
import com.eclipsesource.json.JsonValue;
import java.time.Duration;
import java.util.List;
import leasehold.internal.Wire;
import leasehold.internal.lease.Ask;
import leasehold.internal.lease.Hold;
import leasehold.internal.lease.Keeper;

/**
 * The options that every kind of lease has. Set them on one thread.
 *
 * @param <S> the class that has these options
 */
public abstract sealed class Terms<S extends Terms<S>>
    permits LockRequest, ClaimRequest, Election, Runner {
  final Keeper keeper;

  /** Holds only what was set, since an older server refuses the fields that it does not know. */
  final JsonObject fields = new JsonObject();

  Terms(Keeper keeper, String owner) {
    this.keeper = keeper;
    // Always named: a server would use our address, which changes when a call is repeated.
    fields.add("owner", owner);
  }

  /** How long the lease outlives its last renewal: 15 s by default. */
  public S ttl(Duration ttl) {
    return set("ttl", ttl);
  }

  /** The name that the lease shows, in place of the client's. */
  public S owner(String owner) {
    return setText("owner", owner);
  }

  /** Adds an entry that is shown with the lease, such as a leader's address. */
  public S metadata(String name, String value) {
    JsonObject entries = new JsonObject(Wire.object(fields, "metadata"));
    return set("metadata", entries.set(name, requireNonNull(value)));
  }

  /** Ends the lease this long after its grant, in case the work hangs. */
  public S maxHold(Duration maxHold) {
    return set("maxHold", maxHold);
  }

  @SuppressWarnings("unchecked")
  final S set(String name, JsonValue value) {
    fields.set(name, value);
    return (S) this;
  }

  final S set(String name, Duration span) {
    return set(name, Json.value(Wire.duration(Wire.positive(name, span))));
  }

  /** The service takes an empty text for "not set". */
  final S setText(String name, String text) {
    if (text.isEmpty()) {
      throw new InvalidException(name + " must not be empty");
    }
    return set(name, Json.value(text));
  }

  final Ask ask(String method, String keyField, String key) {
    return new Ask(method, List.of(key), new JsonObject(fields).add(keyField, key));
  }

  final Ask ask(String method, List<String> keys) {
    JsonArray named = Json.array(keys.toArray(String[]::new));
    return new Ask(method, keys, new JsonObject(fields).add("keys", named));
  }

  final Lease lease(List<Hold> holds) {
    return new Lease(keeper, holds, fields.get("once") != null);
  }

  static int atLeastOne(String name, int number) {
    if (number < 1) {
      throw new InvalidException(name + " must be at least 1; it is " + number);
    }
    return number;
  }
}
