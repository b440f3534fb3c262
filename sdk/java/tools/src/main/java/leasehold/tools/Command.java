package leasehold.tools;

import com.eclipsesource.json.JsonObject;
import com.eclipsesource.json.JsonValue;
import java.time.Duration;
import java.util.Optional;

/** One line from the suite. */
record Command(JsonObject json) {
  long id() {
    return json.get("id").asLong();
  }

  String text(String name) {
    return json.get(name).asString();
  }

  Optional<JsonValue> optional(String name) {
    return Optional.ofNullable(json.get(name)).filter(value -> !value.isNull());
  }

  Optional<Duration> span(String name) {
    return optional(name).map(seconds -> Duration.ofNanos((long) (seconds.asDouble() * 1e9)));
  }

  Duration ttl() {
    return span("ttl").orElseThrow();
  }

  JsonObject entries(String name) {
    return optional(name).map(JsonValue::asObject).orElseGet(JsonObject::new);
  }

  Worker worker() {
    return new Worker(new Command(entries("work")));
  }
}
