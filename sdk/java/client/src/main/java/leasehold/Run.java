package leasehold;

import com.eclipsesource.json.JsonObject;
import java.time.Instant;
import java.util.Map;
import java.util.Optional;
import leasehold.internal.Wire;

/** One run of a job. */
public final class Run extends View {
  /** A state that a newer server added is {@code UNKNOWN}. */
  public enum State {
    UNKNOWN,
    PENDING,
    RUNNING,
    SUCCEEDED,
    FAILED,
    LOST,
    SKIPPED,
    LAPSED
  }

  Run(JsonObject json) {
    super(json);
  }

  public String id() {
    return Wire.text(json, "runId");
  }

  public State state() {
    return Wire.constant(json, "state", "RUN_STATE_", State.UNKNOWN);
  }

  public boolean hasEnded() {
    return state() != State.PENDING && state() != State.RUNNING;
  }

  /** Whether the schedule started it, and not a trigger. */
  public boolean isScheduled() {
    return Wire.flag(json, "scheduled");
  }

  public String triggeredBy() {
    return Wire.text(json, "triggeredBy");
  }

  public String onBehalfOf() {
    return Wire.text(json, "onBehalfOf");
  }

  /** Those that were given, and once it has started the defaults too. A viewer sees none. */
  public Map<String, String> args() {
    return Wire.entries(json, "args");
  }

  /** For a scheduled run, the time that it is for, even if it catches up later. */
  public Instant triggered() {
    return Wire.time(json, "triggerTime").orElseThrow();
  }

  public Optional<Instant> started() {
    return Wire.time(json, "startTime");
  }

  public Optional<Instant> ended() {
    return Wire.time(json, "endTime");
  }

  public String runner() {
    return Wire.text(json, "runner");
  }

  public long token() {
    return Wire.number(json, "token");
  }

  /** It counts from 1. */
  public int attempt() {
    return json.getInt("attempt", 0);
  }

  /** The runner's closing message, or why the run was skipped, lapsed or lost. */
  public String message() {
    return Wire.text(json, "message");
  }

  public Optional<Progress> progress() {
    return Wire.optional(json, "progress").map(Progress::new);
  }

  public String stoppedBy() {
    return Wire.text(json, "stoppedBy");
  }

  /** Whether it was told to stop and its work goes on. It is then still running. */
  public boolean isStopping() {
    return Wire.flag(json, "stopping");
  }

  public Optional<Instant> stopTime() {
    return Wire.time(json, "stopTime");
  }

  /** Whether it reached its {@code maxHold}. */
  public boolean isTimedOut() {
    return Wire.flag(json, "timedOut");
  }

  /** Whether it has been under way for longer than its {@code alertAfter}. */
  public boolean isTooLong() {
    return Wire.flag(json, "tooLong");
  }
}
