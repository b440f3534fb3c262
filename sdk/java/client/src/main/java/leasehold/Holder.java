package leasehold;

import com.eclipsesource.json.JsonObject;
import java.time.Instant;
import java.util.Map;
import leasehold.internal.Wire;

/** A lease as anyone may see it. */
public final class Holder extends View {
  /** All but {@code ENDED} keep the key taken. {@code COOLING} waits out a {@code minHold}. */
  public enum State {
    UNKNOWN,
    HELD,
    REVOKED,
    COOLING,
    ENDED
  }

  Holder(JsonObject json) {
    super(json);
  }

  public String key() {
    return Wire.text(json, "key");
  }

  public String owner() {
    return Wire.text(json, "owner");
  }

  public long token() {
    return Wire.number(json, "token");
  }

  public boolean isShared() {
    return Wire.text(json, "mode").equals("MODE_SHARED");
  }

  public State state() {
    return Wire.constant(json, "state", "LEASE_STATE_", State.UNKNOWN);
  }

  public Map<String, String> metadata() {
    return Wire.entries(json, "metadata");
  }

  public Instant since() {
    return Wire.time(json, "acquireTime").orElseThrow();
  }

  public Instant until() {
    return Wire.time(json, "expireTime").orElseThrow();
  }
}
