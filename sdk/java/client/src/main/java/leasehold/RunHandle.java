package leasehold;

import static java.nio.charset.StandardCharsets.UTF_8;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import java.util.Base64;
import java.util.Optional;
import java.util.concurrent.atomic.AtomicReference;
import java.util.function.Consumer;
import leasehold.internal.Clock;
import leasehold.internal.Interrupts;
import leasehold.internal.Wire;
import leasehold.internal.net.Retry;
import leasehold.internal.net.Service;

/** One of a job's recent runs, to be followed or read. */
public final class RunHandle {
  private static final double POLL = 0.5;

  private final Service service;
  private final String job;
  private final String id;

  RunHandle(Service service, String job, String id) {
    this.service = service;
    this.job = job;
    this.id = id;
  }

  public String id() {
    return id;
  }

  /** The output that is kept of the latest attempt. Never show it as markup or on a terminal. */
  public String output() {
    return new String(
        data(Interrupts.unchecked(() -> service.call("Job/ReadOutput", request(0, 0)))), UTF_8);
  }

  /** Waits through all attempts, and through any outage, until the run has ended. */
  public Run await() throws InterruptedException {
    return await(run -> {});
  }

  /**
   * As {@link #await()}, and hands over each attempt's output and each change of progress as they
   * come. A role that may not read output gets only the progress.
   */
  public Run follow(Consumer<String> output, Consumer<Progress> progress)
      throws InterruptedException {
    Consumer<Run> changes = changesOf(progress);
    TextDecoder text = new TextDecoder(output);
    long offset = 0;
    for (int attempt = 1; ; ) {
      JsonObject piece;
      try {
        piece = poll("Job/ReadOutput", request(attempt, offset));
      } catch (DeniedException e) {
        return await(changes);
      }
      byte[] data = data(piece);
      boolean isComplete = Wire.flag(piece, "complete");
      Run run = new Run(Wire.object(piece, "run"));
      text.accept(data, isComplete);
      changes.accept(run);
      offset = Math.max(offset, Wire.number(piece, "offset") + data.length);
      if (isComplete && attempt < run.attempt()) {
        attempt++;
        offset = 0;
      } else if (isComplete && run.hasEnded()) {
        return run;
      } else {
        Clock.sleep(POLL);
      }
    }
  }

  @Override
  public String toString() {
    return "run " + id + " of '" + job + "'";
  }

  private Run await(Consumer<Run> seen) throws InterruptedException {
    while (true) {
      Job shown = new Job(Wire.object(poll("Job/GetJob", Json.object().add("job", job)), "job"));
      Run run =
          shown.runs().stream()
              .filter(each -> each.id().equals(id))
              .findAny()
              .orElseThrow(
                  () -> new RefusedException(this + " is not among its last 20", "NO_SUCH_RUN"));
      seen.accept(run);
      if (run.hasEnded()) {
        return run;
      }
      Clock.sleep(POLL);
    }
  }

  private JsonObject poll(String method, JsonObject request) throws InterruptedException {
    Retry retry = new Retry(service).endless();
    while (true) {
      try {
        return service.call(method, request);
      } catch (LeaseholdException e) {
        retry.pause(e);
      }
    }
  }

  private JsonObject request(int attempt, long offset) {
    return Json.object()
        .add("job", job)
        .add("runId", id)
        .add("attempt", attempt)
        .add("offset", offset);
  }

  private static byte[] data(JsonObject piece) {
    return Base64.getDecoder().decode(Wire.text(piece, "data"));
  }

  private static Consumer<Run> changesOf(Consumer<Progress> listener) {
    var last = new AtomicReference<Optional<Progress>>(Optional.empty());
    return run -> {
      if (!last.getAndSet(run.progress()).equals(run.progress())) {
        run.progress().ifPresent(listener);
      }
    };
  }
}
