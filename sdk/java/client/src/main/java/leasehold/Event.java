package leasehold;

import com.eclipsesource.json.JsonObject;
import java.time.Duration;
import java.time.Instant;
import java.util.Optional;
import leasehold.internal.Wire;

/** One change to one key. */
public final class Event extends View implements Update {
  /** A kind that a newer server added is {@code UNKNOWN}. */
  public enum Kind {
    UNKNOWN,
    ACQUIRED,
    RELEASED,
    EXPIRED,
    REVOKED,
    DISABLED,
    ENABLED,
    TRIGGERED,
    FORGOTTEN,
    SKIPPED,
    LAPSED,
    DELETED,
    RESCHEDULED
  }

  Event(JsonObject json) {
    super(json);
  }

  @Override
  public long revision() {
    return Wire.number(json, "revision");
  }

  public Kind kind() {
    return Wire.constant(json, "kind", "EVENT_KIND_", Kind.UNKNOWN);
  }

  public String key() {
    return Wire.text(json, "key");
  }

  public Instant time() {
    return Wire.time(json, "eventTime").orElseThrow();
  }

  public Optional<Holder> holder() {
    return Wire.optional(json, "lease").map(Holder::new);
  }

  public Outcome outcome() {
    return Wire.constant(json, "outcome", "OUTCOME_", Outcome.UNSPECIFIED);
  }

  /** The holder's closing message, or the operator's reason. */
  public String message() {
    return Wire.text(json, "message");
  }

  /** The authenticated caller, if any. */
  public String actor() {
    return Wire.text(json, "actor");
  }

  /** For a trigger, the person that its caller named. */
  public String onBehalfOf() {
    return Wire.text(json, "onBehalfOf");
  }

  /** It is set on the events of a job's run. */
  public String runId() {
    return Wire.text(json, "runId");
  }

  /** For a grant, how long its caller stood in line. */
  public Duration waited() {
    return Duration.ofNanos((long) (Wire.seconds(json, "waited") * 1e9));
  }
}
