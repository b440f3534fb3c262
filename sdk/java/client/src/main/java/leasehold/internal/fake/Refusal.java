package leasehold.internal.fake;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonArray;
import com.eclipsesource.json.JsonObject;

/** A call's failure, with its HTTP status and its body. */
final class Refusal extends Exception {
  private static final long serialVersionUID = 1;

  final int status;
  final JsonObject body;

  Refusal(int status, int code, String reason, String message, JsonObject facts) {
    this.status = status;
    JsonObject info =
        Json.object().add("domain", "leasehold").add("reason", reason).add("metadata", facts);
    body =
        Json.object()
            .add("code", code)
            .add("message", message)
            .add("details", new JsonArray().add(info));
  }

  Refusal(int status, int code, String reason, String message) {
    this(status, code, reason, message, new JsonObject());
  }
}
