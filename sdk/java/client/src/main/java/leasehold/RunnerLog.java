package leasehold;

import static leasehold.internal.Log.LOG;

import com.eclipsesource.json.JsonObject;
import java.util.List;
import java.util.Objects;
import java.util.Set;
import leasehold.internal.Wire;
import org.jspecify.annotations.Nullable;

/** Logs what the service says to a runner, each thing once. */
final class RunnerLog {
  private static final Set<String> NAMES_OF_UTC =
      Set.of("", "UTC", "UTC0", "UCT", "GMT", "GMT0", "Universal", "Zulu");

  private final String job;
  private final JsonObject offer;
  private boolean wasAnswered;
  private List<String> warnings = List.of();
  private @Nullable Class<?> failure;

  RunnerLog(String job, JsonObject offer) {
    this.job = job;
    this.offer = offer;
  }

  boolean wasAnswered() {
    return wasAnswered;
  }

  void answered(JsonObject answer) {
    if (!wasAnswered && offer.get("schedule") != null) {
      logSchedule(answer);
    }
    wasAnswered = true;
    failure = null;
    List<String> known = warnings;
    warnings = Wire.texts(answer, "warnings");
    for (String warning : warnings) {
      if (!known.contains(warning)) {
        LOG.warn("the job '{}': {}", job, warning);
      }
    }
  }

  void failed(LeaseholdException error) {
    if (error.getClass() != failure) {
      LOG.warn("the job '{}' cannot ask for a run, and keeps trying: {}", job, error.getMessage());
    }
    failure = error.getClass();
  }

  private void logSchedule(JsonObject answer) {
    // An older server gives neither the zone nor the time.
    String zone = answer.getString("timeZone", offer.getString("timeZone", "UTC"));
    String next =
        Wire.time(answer, "nextRunTime").map(at -> "; its next run is at " + at).orElse("");
    LOG.info("the job '{}' is scheduled in {}{}", job, zone, next);
    String local = Objects.toString(System.getenv("TZ"), "");
    if (offer.get("timeZone") == null && !NAMES_OF_UTC.contains(local.replaceAll(".*[:/]", ""))) {
      LOG.warn(
          "the job '{}' is scheduled in {}, though TZ is '{}': set timeZone", job, zone, local);
    }
  }
}
