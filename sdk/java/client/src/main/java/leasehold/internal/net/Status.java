package leasehold.internal.net;

import com.eclipsesource.json.JsonObject;
import com.eclipsesource.json.JsonValue;
import java.util.Map;
import leasehold.AlreadyDoneException;
import leasehold.DeniedException;
import leasehold.DisabledException;
import leasehold.HeldException;
import leasehold.InvalidException;
import leasehold.LeaseLostException;
import leasehold.LeaseholdException;
import leasehold.LimitReachedException;
import leasehold.RefusedException;
import leasehold.UnavailableException;
import leasehold.internal.Wire;

/** An answer that is no success. A proxy's body can be anything, so only the reason is trusted. */
record Status(int http, int code, String message, String reason, Map<String, String> facts) {
  static Status of(int http, JsonValue body) {
    try {
      JsonObject status = body.asObject();
      JsonObject info =
          Wire.objects(status, "details").stream()
              .filter(detail -> Wire.text(detail, "domain").equals("leasehold"))
              .findAny()
              .orElseGet(JsonObject::new);
      return new Status(
          http,
          status.get("details") == null ? 0 : status.getInt("code", 0),
          Wire.text(status, "message"),
          Wire.text(info, "reason"),
          Wire.entries(info, "metadata"));
    } catch (UnsupportedOperationException | NumberFormatException e) {
      return new Status(http, 0, "", "", Map.of());
    }
  }

  /** In a recovery every server says the same, and a healthy one says SUPERSEDED. */
  boolean isFromHealthyServer() {
    return reason.equals("RECOVERING") || reason.equals("SUPERSEDED");
  }

  LeaseholdException exception(String server) {
    return switch (reason) {
      case "HELD" -> new HeldException(message, facts);
      case "LEASE_LOST" -> new LeaseLostException(message);
      case "ALREADY_DONE" -> new AlreadyDoneException(message);
      case "DISABLED" -> new DisabledException(message);
      case "NO_RUNNER", "NO_SUCH_JOB", "NO_SUCH_RUN", "JOB_IN_USE", "HISTORY_INCOMPLETE" ->
          new RefusedException(message, reason);
      default -> byCode(server);
    };
  }

  private LeaseholdException byCode(String server) {
    return switch (code) {
      case 1, 2, 4, 13, 14 -> new UnavailableException(message, null);
      case 3, 11 -> new InvalidException(message);
      case 7, 16 -> new DeniedException(message);
      case 8 -> new LimitReachedException(message);
      default -> reason.isEmpty() ? fromProxy(server) : new RefusedException(message, reason);
    };
  }

  private LeaseholdException fromProxy(String server) {
    String text =
        server + " answered with HTTP " + http + (message.isEmpty() ? "" : ": " + message);
    if (http == 401 || http == 403) {
      return new DeniedException(text);
    }
    if (http == 408 || http == 429 || http == 499 || http >= 500) {
      return new UnavailableException(text, null);
    }
    return new RefusedException(text + "; is it a Leasehold server?", "");
  }
}
