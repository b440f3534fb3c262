package leasehold;

import static java.util.Objects.requireNonNull;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonArray;
import com.eclipsesource.json.JsonObject;
import java.time.Duration;
import java.time.ZoneId;
import java.time.ZoneOffset;
import leasehold.internal.Wire;
import leasehold.internal.lease.Keeper;

/** Offers to run a job. Serve it in as many processes as you like: each run goes to one of them. */
public final class Runner extends Terms<Runner> {
  private final String job;
  private volatile boolean stopped;

  Runner(Keeper keeper, String owner, String job) {
    super(keeper, owner);
    this.job = job;
  }

  /** The schedule: five fields, or six with seconds first. With none, it runs only on demand. */
  public Runner cron(String schedule) {
    return setText("schedule", schedule);
  }

  /** The schedule's zone, which must be a region such as Europe/Paris: UTC by default. */
  public Runner timeZone(ZoneId zone) {
    boolean isUtc = zone.normalized().equals(ZoneOffset.UTC);
    return setText("timeZone", isUtc ? "UTC" : zone.getId());
  }

  /** Runs late for a scheduled time that was missed, if that is no older than this. */
  public Runner catchUp(Duration catchUp) {
    return set("catchUp", catchUp);
  }

  /** How many more attempts a run gets if it fails or is lost. */
  public Runner retries(int retries) {
    return set("retries", Json.value(retries));
  }

  /** Marks a run as too long, and so raises an alert, once it has gone on for this long. */
  public Runner alertAfter(Duration alertAfter) {
    return set("alertAfter", alertAfter);
  }

  /** Has the service keep each run's {@link RunContext#output}, and the stack of a failure. */
  public Runner keepOutput() {
    return set("keepOutput", Json.TRUE);
  }

  /** Declares a parameter that each trigger must give. */
  public Runner param(String name) {
    return declare(Json.object().add("name", name));
  }

  /** Declares a parameter with a default. */
  public Runner param(String name, String defaultValue) {
    return declare(
        Json.object().add("name", name).add("defaultValue", requireNonNull(defaultValue)));
  }

  /**
   * Does the work in each run, on a thread of its own, until {@link #stop} or the client's close.
   *
   * <p>An exception fails its run, and the runner carries on. A Stop, {@code maxHold} or a lost
   * lease interrupts the work. No other run starts until the work has ended.
   *
   * @throws InterruptedException if this thread is interrupted. Work under way is interrupted too,
   *     and has ended by then.
   */
  public void serve(Work<RunContext, ?> work) throws InterruptedException {
    keeper.service.checkOpen();
    new RunnerLoop(keeper, ask("Job/NextRun", "job", job), requireNonNull(work))
        .serve(() -> stopped || keeper.service.isClosed());
  }

  /** Has {@link #serve} finish a run under way and return. Any thread may call it. */
  public void stop() {
    stopped = true;
  }

  private Runner declare(JsonObject parameter) {
    JsonArray declared = new JsonArray();
    Wire.objects(fields, "parameters").forEach(declared::add);
    return set("parameters", declared.add(parameter));
  }
}
