package leasehold;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import java.util.Optional;
import leasehold.internal.Interrupts;
import leasehold.internal.Wire;
import leasehold.internal.net.Service;

/**
 * An operator's acts, which need the role {@code operator}. One that throws {@link
 * UnavailableException} may have worked, so look before you repeat it.
 */
public final class Admin {
  private final LeaseholdClient client;
  private final Service service;

  Admin(LeaseholdClient client, Service service) {
    this.client = client;
    this.service = service;
  }

  /**
   * Ends another's lease. Its key is free once the holder has let go, or the lease has expired.
   *
   * @throws LeaseLostException if the lease had already ended
   */
  public Holder revoke(String key, long token, String reason) {
    return revoke(about("key", key, reason).add("token", token));
  }

  /** As {@link #revoke}, and frees the key now. It is for a holder that is known to be dead. */
  public Holder revokeImmediately(String key, long token, String reason) {
    return revoke(about("key", key, reason).add("token", token).add("immediate", true));
  }

  /** Refuses new and waiting callers of the key. Its holders go on. */
  public LockState disable(String key, String reason) {
    return new LockState(Wire.object(change("Admin/Disable", about("key", key, reason)), "lock"));
  }

  public LockState enable(String key, String reason) {
    return new LockState(Wire.object(change("Admin/Enable", about("key", key, reason)), "lock"));
  }

  /** Clears a done mark, and returns whether there was one. */
  public boolean forget(String key, String once) {
    JsonObject request = Json.object().add("key", key).add("once", once);
    // A repeat could forget the mark of the very run that the first call allowed.
    JsonObject answer = Interrupts.unchecked(() -> service.change("Admin/Forget", request, false));
    return Wire.flag(answer, "forgotten");
  }

  /** Stops the job's run, if one is under way or pending. */
  public Optional<Run> stopRun(String job, String reason) {
    return client.job(job).runs().stream()
        .filter(run -> !run.hasEnded())
        .findFirst()
        .map(run -> change("Job/StopRun", about("job", job, reason).add("runId", run.id())))
        .map(answer -> new Run(Wire.object(answer, "run")))
        .filter(run -> !run.stoppedBy().isEmpty());
  }

  /** Forgets a job that has no runner, and returns whether there was one. */
  public boolean deleteJob(String job, String reason) {
    return Wire.flag(change("Job/DeleteJob", about("job", job, reason)), "deleted");
  }

  private Holder revoke(JsonObject request) {
    return new Holder(Wire.object(change("Admin/Revoke", request), "lease"));
  }

  private JsonObject change(String method, JsonObject request) {
    return Interrupts.unchecked(() -> service.change(method, request, true));
  }

  private static JsonObject about(String field, String name, String reason) {
    return Json.object().add(field, name).add("reason", reason);
  }
}
