package leasehold.tools;

import static java.nio.charset.StandardCharsets.UTF_8;
import static java.util.Objects.requireNonNull;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonArray;
import com.eclipsesource.json.JsonObject;
import com.eclipsesource.json.JsonValue;
import java.io.BufferedReader;
import java.io.FileDescriptor;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.util.HashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.ConcurrentHashMap;
import leasehold.ClaimRequest;
import leasehold.Election;
import leasehold.Event;
import leasehold.HeldException;
import leasehold.Holder;
import leasehold.Lease;
import leasehold.LeaseLostException;
import leasehold.LeaseholdClient;
import leasehold.LockRequest;
import leasehold.Outcome;
import leasehold.Run;
import leasehold.Runner;
import leasehold.Snapshot;
import leasehold.TriggerRequest;
import leasehold.Update;
import leasehold.Watch;

/** The driver that docs/writing-a-client.md describes. */
public final class Driver {
  private final LeaseholdClient client = LeaseholdClient.connect();
  private final PrintStream out =
      new PrintStream(new FileOutputStream(FileDescriptor.out), false, UTF_8);
  private final Map<Long, Lease> leases = new ConcurrentHashMap<>();
  private final Map<Long, Runnable> cancels = new ConcurrentHashMap<>();

  /** The thread that took each lease, which must have ended for the exit to release the lease. */
  private final Map<Long, Thread> threads = new HashMap<>();

  private Driver() {}

  public static void main(String[] args) throws IOException, InterruptedException {
    new Driver().obey(new BufferedReader(new InputStreamReader(System.in, UTF_8)));
  }

  private void obey(BufferedReader commands) throws IOException, InterruptedException {
    write(event("ready"));
    for (String line; (line = commands.readLine()) != null; ) {
      Command command = new Command(Json.parse(line).asObject());
      long id = command.id();
      switch (command.text("op")) {
        case "acquire" -> cancels.put(id, begin(id, () -> acquire(command))::interrupt);
        case "cancel" -> requireNonNull(cancels.get(id)).run();
        case "check" -> tell(id, check(id));
        case "release" -> begin(id, () -> release(command));
        case "watch" -> begin(id, () -> watch(command));
        case "work" -> begin(id, () -> work(command));
        case "serve" -> serve(command);
        case "trigger" -> begin(id, () -> trigger(command));
        default -> throw new IllegalArgumentException(line);
      }
    }
    for (long id : leases.keySet()) {
      requireNonNull(threads.get(id)).join();
    }
  }

  /** Runs a command on its own thread, and writes its last event. */
  private Thread begin(long id, Callable<JsonObject> command) {
    Thread thread = new Thread(() -> tell(id, outcome(command)));
    thread.setDaemon(true);
    threads.putIfAbsent(id, thread);
    thread.start();
    return thread;
  }

  private JsonObject acquire(Command command) throws InterruptedException {
    LockRequest lock = client.lock(command.text("key")).ttl(command.ttl());
    command.span("wait").ifPresent(lock::maxWait);
    command.span("min_hold").ifPresent(lock::minHold);
    command.span("max_hold").ifPresent(lock::maxHold);
    command.optional("owner").map(JsonValue::asString).ifPresent(lock::owner);
    command.optional("once").map(JsonValue::asString).ifPresent(lock::once);
    Lease lease = lock.acquire();
    leases.put(command.id(), lease.onLoss(loss -> tell(command.id(), event("lost"))));
    return event("granted").add("token", lease.token());
  }

  private JsonObject check(long id) {
    Lease lease = requireNonNull(leases.get(id));
    double remaining = lease.remaining().toNanos() / 1e9;
    return event("checked").add("held", !lease.isLost()).add("remaining", remaining);
  }

  private JsonObject release(Command command) {
    String outcome = command.optional("outcome").map(JsonValue::asString).orElse("unspecified");
    requireNonNull(leases.get(command.id()))
        .release(Outcome.valueOf(outcome.toUpperCase(Locale.ROOT)));
    return event("released");
  }

  private JsonObject watch(Command command) throws InterruptedException {
    try (Watch watch = client.watchPrefix(command.text("prefix"))) {
      while (true) {
        tell(command.id(), describe(watch.next()));
      }
    }
  }

  private JsonObject work(Command command) throws Exception {
    List<String> keys =
        command.json().get("keys").asArray().values().stream().map(JsonValue::asString).toList();
    Worker worker = command.worker();
    String kind = command.text("kind");
    switch (kind) {
      case "claim" -> {
        return claim(command, keys);
      }
      case "elect" -> lead(client.election(keys.get(0)).ttl(command.ttl()), worker);
      case "all" -> client.lockAll(keys).ttl(command.ttl()).acquire().run(worker::work);
      default -> {
        LockRequest lock = client.lock(keys.get(0)).ttl(command.ttl());
        if (kind.equals("shared")) {
          command
              .optional("limit")
              .map(JsonValue::asInt)
              .ifPresentOrElse(lock::limit, lock::shared);
        }
        lock.acquire().run(worker::work);
      }
    }
    return event("worked").add("count", 1);
  }

  private JsonObject claim(Command command, List<String> keys) throws IOException {
    ClaimRequest claim = client.claim(keys).ttl(command.ttl());
    command.optional("count").map(JsonValue::asInt).ifPresent(claim::count);
    command.optional("once").map(JsonValue::asString).ifPresent(claim::once);
    List<Lease> items = claim.acquire();
    for (Lease item : items) {
      item.run(command.worker()::work);
    }
    return event("worked").add("count", items.size());
  }

  private static void lead(Election election, Worker worker) throws InterruptedException {
    while (true) {
      Lease term = election.campaign();
      try {
        term.run(worker::work);
      } catch (LeaseLostException | IOException e) {
        // The end of a term ends no candidate.
      }
    }
  }

  private void serve(Command command) {
    Runner runner = client.runner(command.text("job")).ttl(command.ttl());
    command.span("max_hold").ifPresent(runner::maxHold);
    command.optional("retries").map(JsonValue::asInt).ifPresent(runner::retries);
    command.optional("cron").map(JsonValue::asString).ifPresent(runner::cron);
    command.optional("keep_output").filter(JsonValue::isTrue).ifPresent(yes -> runner.keepOutput());
    for (JsonObject.Member param : command.entries("params")) {
      if (param.getValue().isNull()) {
        runner.param(param.getName());
      } else {
        runner.param(param.getName(), param.getValue().asString());
      }
    }
    cancels.put(command.id(), runner::stop);
    begin(
        command.id(),
        () -> {
          runner.serve(command.worker()::serve);
          return event("served");
        });
  }

  private JsonObject trigger(Command command) throws InterruptedException {
    TriggerRequest trigger = client.trigger(command.text("job"));
    command.entries("args").forEach(arg -> trigger.arg(arg.getName(), arg.getValue().asString()));
    command.optional("on_behalf_of").map(JsonValue::asString).ifPresent(trigger::onBehalfOf);
    Run run =
        trigger
            .start()
            .follow(
                text -> tell(command.id(), event("output").add("text", text)),
                progress -> {
                  JsonObject event = event("progress").add("message", progress.message());
                  progress.fraction().ifPresent(fraction -> event.add("fraction", fraction));
                  tell(command.id(), event);
                });
    return event("finished").add("succeeded", run.state() == Run.State.SUCCEEDED);
  }

  private static JsonObject describe(Update update) {
    if (update instanceof Event change) {
      return event("change")
          .add("kind", change.kind().name().toLowerCase(Locale.ROOT))
          .add("key", change.key())
          .add("token", change.holder().map(Holder::token).orElse(0L));
    }
    JsonArray keys = new JsonArray();
    ((Snapshot) update).locks().forEach(lock -> keys.add(lock.key()));
    return event("snapshot").add("keys", keys);
  }

  private static JsonObject outcome(Callable<JsonObject> command) {
    try {
      return command.call();
    } catch (Exception e) {
      String error =
          switch (e.getClass().getSimpleName()) {
            case "HeldException" -> "held";
            case "LeaseLostException" -> "lost";
            case "UnavailableException" -> "unavailable";
            case "AlreadyDoneException" -> "already_done";
            case "DisabledException" -> "disabled";
            case "InvalidException" -> "invalid";
            case "DeniedException" -> "denied";
            case "InterruptedException" -> "cancelled";
            default -> "other";
          };
      JsonObject failed = event("failed").add("error", error).add("message", e.toString());
      if (e instanceof HeldException held) {
        held.owner().ifPresent(owner -> failed.add("owner", owner));
      }
      return failed;
    }
  }

  private static JsonObject event(String name) {
    return Json.object().add("event", name);
  }

  private void tell(long id, JsonObject event) {
    write(event.add("id", id));
  }

  private void write(JsonObject event) {
    out.print(event + "\n");
  }
}
