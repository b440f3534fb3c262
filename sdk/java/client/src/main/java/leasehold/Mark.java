package leasehold;

import com.eclipsesource.json.JsonObject;
import java.time.Instant;
import java.util.Optional;
import leasehold.internal.Wire;

/** A {@code once} mark that is done. */
public final class Mark extends View {

  Mark(JsonObject json) {
    super(json);
  }

  public String key() {
    return Wire.text(json, "key");
  }

  public String once() {
    return Wire.text(json, "once");
  }

  /** It is empty if the mark stays done until it is forgotten. */
  public Optional<Instant> until() {
    return Wire.time(json, "expireTime");
  }
}
