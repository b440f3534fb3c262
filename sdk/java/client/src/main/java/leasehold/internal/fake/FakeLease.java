package leasehold.internal.fake;

import static leasehold.internal.Clock.NEVER;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import java.time.Instant;
import leasehold.internal.Clock;
import leasehold.internal.Wire;

/** One lease of the double. */
final class FakeLease {
  final String key;
  final long token;
  final JsonObject terms;
  private final double granted = Clock.now();
  private final Instant grantTime = Instant.now();
  private double expiry;

  FakeLease(String key, long token, JsonObject terms) {
    this.key = key;
    this.token = token;
    this.terms = terms;
    renew(new JsonObject());
  }

  boolean isLive() {
    return Clock.now() < expiry;
  }

  boolean blocks() {
    return isLive() || Clock.now() < granted + Wire.seconds(terms, "minHold");
  }

  void renew(JsonObject request) {
    double ttl = request.get("ttl") == null ? ttl() : Wire.seconds(request, "ttl");
    double limit = terms.get("maxHold") == null ? NEVER : granted + Wire.seconds(terms, "maxHold");
    expiry = Math.min(Math.max(expiry, Clock.now() + ttl), limit);
  }

  void end() {
    expiry = 0;
  }

  /** The answer to a grant or a renewal. */
  JsonObject promise() {
    return Json.object().add("lease", shown()).add("validFor", Wire.duration(expiry - Clock.now()));
  }

  JsonObject shown() {
    return Json.object()
        .add("key", key)
        .add("owner", terms.get("owner"))
        .add("token", token)
        .add("mode", terms.getString("mode", "MODE_EXCLUSIVE"))
        .add("state", isLive() ? "LEASE_STATE_HELD" : "LEASE_STATE_COOLING")
        .add("metadata", Wire.object(terms, "metadata"))
        .add("ttl", Wire.duration(ttl()))
        .add("acquireTime", grantTime.toString())
        .add(
            "expireTime",
            Instant.now().plusNanos(Math.max(0, Clock.nanosUntil(expiry))).toString());
  }

  private double ttl() {
    return terms.get("ttl") == null ? 15 : Wire.seconds(terms, "ttl");
  }
}
