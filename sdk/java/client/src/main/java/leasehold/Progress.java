package leasehold;

import com.eclipsesource.json.JsonObject;
import java.util.OptionalDouble;
import leasehold.internal.Wire;

/** How far a run has come, as its work last said. */
public final class Progress extends View {

  Progress(JsonObject json) {
    super(json);
  }

  /** From 0 to 1. */
  public OptionalDouble fraction() {
    return json.get("fraction") == null
        ? OptionalDouble.empty()
        : OptionalDouble.of(json.get("fraction").asDouble());
  }

  public String message() {
    return Wire.text(json, "message");
  }
}
