package leasehold;

import static java.util.Objects.requireNonNull;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import java.util.UUID;
import leasehold.internal.Interrupts;
import leasehold.internal.Wire;
import leasehold.internal.net.Service;

/** A run of a job, to be started now. */
public final class TriggerRequest {
  private final Service service;
  private final String job;
  private final JsonObject args = new JsonObject();
  private String onBehalfOf = "";

  TriggerRequest(Service service, String job) {
    this.service = service;
    this.job = job;
  }

  /** Gives the argument for one of the job's parameters. */
  public TriggerRequest arg(String name, String value) {
    args.set(name, requireNonNull(value));
    return this;
  }

  /** Names the person who asked, beside the caller's own name. */
  public TriggerRequest onBehalfOf(String person) {
    onBehalfOf = requireNonNull(person);
    return this;
  }

  /**
   * Starts the run.
   *
   * @throws HeldException if a run is under way
   */
  public RunHandle start() {
    JsonObject request =
        Json.object().add("job", job).add("requestId", UUID.randomUUID().toString());
    // An older server refuses the fields that it does not know.
    if (!args.isEmpty()) {
      request.add("args", args);
    }
    if (!onBehalfOf.isEmpty()) {
      request.add("onBehalfOf", onBehalfOf);
    }
    JsonObject answer = Interrupts.unchecked(() -> service.change("Job/Trigger", request, true));
    return new RunHandle(service, job, Wire.text(answer, "runId"));
  }
}
