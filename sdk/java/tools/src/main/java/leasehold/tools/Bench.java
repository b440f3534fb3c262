package leasehold.tools;

import static java.nio.charset.StandardCharsets.UTF_8;
import static java.util.Objects.requireNonNull;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import com.eclipsesource.json.JsonValue;
import com.sun.management.OperatingSystemMXBean;
import java.io.IOException;
import java.io.InputStream;
import java.lang.management.ManagementFactory;
import java.net.HttpURLConnection;
import java.net.URI;
import java.time.Duration;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.HashSet;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Set;
import java.util.UUID;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import leasehold.DevServer;
import leasehold.Holder;
import leasehold.Lease;
import leasehold.LeaseholdClient;

/** Measures the client on a private {@code leasehold dev}, and exits 1 if a lease is lost. */
public final class Bench {
  private static final int ROUNDS = 5;
  private static final int TAKERS = 32;
  private static final Duration TTL = Duration.ofSeconds(15);

  private Bench() {}

  public static void main(String[] args) throws Exception {
    Map<String, Integer> options = options(args);
    long lost;
    try (DevServer server = DevServer.start();
        LeaseholdClient client = server.newNamespace().connect()) {
      compareCycles(server.endpoint(), client, requireNonNull(options.get("--cycles")));
      lost =
          keepLeases(
              client,
              requireNonNull(options.get("--leases")),
              requireNonNull(options.get("--seconds")));
    }
    System.exit(lost == 0 ? 0 : 1);
  }

  private static Map<String, Integer> options(String[] args) {
    var options = new HashMap<>(Map.of("--cycles", 1000, "--leases", 100_000, "--seconds", 60));
    for (int place = 0; place < args.length; place += 2) {
      boolean hasNumber = place + 1 < args.length && args[place + 1].matches("[1-9]\\d{0,8}");
      if (!hasNumber || options.replace(args[place], Integer.valueOf(args[place + 1])) == null) {
        System.err.println(
            "usage: scripts/bench-java [--cycles 1000] [--leases 100000] [--seconds 60]");
        System.exit(args[place].equals("--help") ? 0 : 2);
      }
    }
    return options;
  }

  /** One way to take and release a lock, with the milliseconds of a cycle in each round. */
  private record Caller(String name, Callable<?> cycle, List<Double> wall, List<Double> cpu) {
    Caller(String name, Callable<?> cycle) {
      this(name, cycle, new ArrayList<>(), new ArrayList<>());
    }

    void repeat(int count) throws Exception {
      for (int done = 0; done < count; done++) {
        cycle.call();
      }
    }

    void measure(int count) throws Exception {
      long started = System.nanoTime();
      long used = cpuNanos();
      repeat(count);
      wall.add((System.nanoTime() - started) / 1e6 / count);
      cpu.add((cpuNanos() - used) / 1e6 / count);
    }
  }

  private static void compareCycles(String endpoint, LeaseholdClient client, int count)
      throws Exception {
    Caller plain = new Caller("HttpURLConnection", () -> plainCycle(endpoint));
    Caller ours =
        new Caller("LeaseholdClient", () -> client.lock("cycle").acquire().call(Lease::token));
    List<Caller> callers = List.of(plain, ours);
    for (Caller caller : callers) {
      // The JIT compiler's work would otherwise count as the client's.
      caller.repeat(10 * count);
    }
    // The callers take turns, so that a slow spell of the disk falls on both.
    for (int round = 0; round < ROUNDS; round++) {
      for (Caller caller : callers) {
        caller.measure(count);
      }
    }
    System.out.printf(
        Locale.ROOT,
        "Taking and releasing a lock: the median of %d rounds of %,d cycles.%n%n",
        ROUNDS,
        count);
    System.out.println(
        "| Caller | ms a cycle | Range | Client's CPU, ms | Time beside plain calls |");
    System.out.println("|---|---|---|---|---|");
    for (Caller each : callers) {
      System.out.printf(
          Locale.ROOT,
          "| `%s` | %.2f | %.2f to %.2f | %.2f | %.2f times |%n",
          each.name,
          median(each.wall),
          Collections.min(each.wall),
          Collections.max(each.wall),
          median(each.cpu),
          median(each.wall) / median(plain.wall));
    }
  }

  /** The same two calls by the JDK's leanest client, on a connection that it keeps. */
  private static JsonValue plainCycle(String endpoint) throws IOException {
    JsonObject request =
        Json.object().add("key", "cycle").add("leaseId", UUID.randomUUID().toString());
    post(endpoint, "Acquire", request);
    return post(endpoint, "Release", request);
  }

  private static JsonValue post(String endpoint, String method, JsonObject request)
      throws IOException {
    URI uri = URI.create("http://" + endpoint + "/leasehold.v1.LockService/" + method);
    var call = (HttpURLConnection) uri.toURL().openConnection();
    call.setDoOutput(true);
    call.setRequestProperty("content-type", "application/json");
    call.getOutputStream().write(request.toString().getBytes(UTF_8));
    try (InputStream answer = call.getInputStream()) {
      return Json.parse(new String(answer.readAllBytes(), UTF_8));
    }
  }

  /** Takes the leases one by one, so that each has its own id and time. Gives the number lost. */
  private static long keepLeases(LeaseholdClient client, int count, int seconds) throws Exception {
    List<Lease> leases = new ArrayList<>();
    ExecutorService takers = Executors.newFixedThreadPool(TAKERS);
    try {
      Stream<Callable<Lease>> asks =
          IntStream.range(0, count).mapToObj(n -> client.lock("kept/" + n).ttl(TTL)::acquire);
      for (Future<Lease> taken : takers.invokeAll(asks.toList())) {
        leases.add(taken.get());
      }
    } finally {
      takers.shutdownNow();
    }
    long used = cpuNanos();
    long least = TTL.toMillis();
    for (int second = 0; second < seconds; second++) {
      Thread.sleep(1000);
      for (Lease lease : leases) {
        least = Math.min(least, lease.remaining().toMillis());
      }
    }
    double share = (cpuNanos() - used) / 1e9 / seconds;
    Set<Long> live = new HashSet<>();
    client.list("kept/").forEach(lock -> lock.leader().map(Holder::token).ifPresent(live::add));
    long lost =
        leases.stream().filter(lease -> lease.isLost() || !live.contains(lease.token())).count();
    System.out.printf(
        Locale.ROOT,
        "%n%,d leases with a TTL of %d s, for %d s: %d lost. None had less than %.1f s left. The"
            + " client used %.1f%% of a core, with this check each second.%n",
        count,
        TTL.toSeconds(),
        seconds,
        lost,
        least / 1e3,
        share * 100);
    return lost;
  }

  private static double median(List<Double> values) {
    return values.stream().sorted().toList().get(values.size() / 2);
  }

  private static long cpuNanos() {
    return ManagementFactory.getPlatformMXBean(OperatingSystemMXBean.class).getProcessCpuTime();
  }
}
