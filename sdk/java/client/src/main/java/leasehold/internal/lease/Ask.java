package leasehold.internal.lease;

import static leasehold.internal.Clock.NEVER;

import com.eclipsesource.json.JsonObject;
import java.util.List;
import leasehold.internal.Wire;

/** What a caller asks for. {@code terms} is the request, but for its lease id and its wait. */
public record Ask(String method, List<String> keys, JsonObject terms) {
  public JsonObject request(String leaseId) {
    return new JsonObject(terms).add("leaseId", leaseId);
  }

  double maxHold() {
    return terms.get("maxHold") == null ? NEVER : Wire.seconds(terms, "maxHold");
  }

  /** How many holders those terms allow on a key, the asker included. */
  public static int seats(JsonObject terms) {
    return terms.get("mode") == null ? 1 : terms.getInt("limit", Integer.MAX_VALUE);
  }
}
