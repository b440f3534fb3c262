package leasehold;

import com.eclipsesource.json.JsonObject;
import java.time.Instant;
import java.util.Collections;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import leasehold.internal.Wire;

/** A job, with its runners and its recent runs. */
public final class Job extends View {

  Job(JsonObject json) {
    super(json);
  }

  public String name() {
    return Wire.text(json, "name");
  }

  /** It is empty if the job runs only on demand. */
  public String cron() {
    return Wire.text(json, "schedule");
  }

  public String timeZone() {
    return Wire.text(json, "timeZone");
  }

  public Optional<Instant> nextRun() {
    return Wire.time(json, "nextRunTime");
  }

  /** Each parameter's name with its default, in the runner's order. A viewer sees none. */
  public Map<String, Optional<String>> params() {
    Map<String, Optional<String>> params = new LinkedHashMap<>();
    for (JsonObject each : Wire.objects(json, "parameters")) {
      params.put(
          Wire.text(each, "name"), Optional.ofNullable(each.getString("defaultValue", null)));
    }
    return Collections.unmodifiableMap(params);
  }

  public List<String> runners() {
    return Wire.objects(json, "runners").stream().map(each -> Wire.text(each, "owner")).toList();
  }

  /** The last 20, newest first. */
  public List<Run> runs() {
    return Wire.objects(json, "runs").stream().map(Run::new).toList();
  }

  public boolean runnersDisagree() {
    return Wire.flag(json, "runnersDisagree");
  }

  /** For people: how the runners disagree, or how other dialects read the schedule. */
  public List<String> warnings() {
    return Wire.texts(json, "warnings");
  }
}
