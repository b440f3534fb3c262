package leasehold;

import static java.nio.charset.StandardCharsets.UTF_8;
import static java.util.Objects.requireNonNull;
import static leasehold.Support.eventually;
import static leasehold.Support.spawn;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Queue;
import java.util.concurrent.Callable;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.stream.Stream;
import leasehold.internal.Wire;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;

/** Answers that today's server, with its default settings, never gives. */
final class ScriptedServerTest {
  private static final int CROWD = 3 * 64 + 1;

  /** By method. Any other is denied. */
  private final Map<String, String> answers = new ConcurrentHashMap<>();

  private final Map<String, JsonObject> firstRequests = new ConcurrentHashMap<>();
  private final Map<String, CountDownLatch> crowds = new ConcurrentHashMap<>();
  private final ExecutorService handlers = Executors.newCachedThreadPool();
  private final HttpServer server;
  private final LeaseholdClient client;

  ScriptedServerTest() throws IOException {
    server = HttpServer.create(new InetSocketAddress(Support.loopback(), 0), CROWD);
    server.setExecutor(handlers);
    server.createContext("/", this::answer);
    server.start();
    client =
        new ClientBuilder(Map.of())
            .endpoint("127.0.0.1:" + server.getAddress().getPort())
            .connect();
  }

  @AfterEach
  void close() {
    client.close();
    server.stop(0);
    handlers.shutdownNow();
  }

  private void answer(HttpExchange call) throws IOException {
    try (call) {
      String method = call.getRequestURI().getPath().replaceAll(".*/", "");
      String request = new String(call.getRequestBody().readAllBytes(), UTF_8);
      firstRequests.putIfAbsent(method, Json.parse(request).asObject());
      CountDownLatch crowd = crowds.getOrDefault(method, new CountDownLatch(0));
      crowd.countDown();
      crowd.await();
      call.sendResponseHeaders(answers.containsKey(method) ? 200 : 403, 0);
      call.getResponseBody()
          .write(answers.getOrDefault(method, "").replace('\'', '"').getBytes(UTF_8));
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
  }

  @Test
  void aRunThatAnOlderServerStrippedOfAnArgumentFailsWithNoWorkDone() throws Exception {
    answers.put(
        "NextRun", "{'run':{},'lease':{'key':'j','token':'1','ttl':'600s'},'validFor':'600s'}");
    answers.put("BatchRelease", "{'responses':[{'released':true}]}");
    Runner runner = client.runner("j").param("customer", "all");
    var worked = new AtomicBoolean();
    Future<?> stopper =
        spawn(
            () -> {
              eventually(() -> firstRequests.containsKey("BatchRelease"));
              runner.stop();
              return true;
            });

    runner.serve(run -> worked.set(true));

    stopper.get();
    JsonObject release =
        Wire.objects(requireNonNull(firstRequests.get("BatchRelease")), "requests").get(0);
    assertEquals("OUTCOME_FAILED", Wire.text(release, "outcome"));
    assertEquals(
        "the run came without the argument customer: a server is older than 0.1.2",
        Wire.text(release, "message"));
    assertFalse(worked.get());
  }

  @Test
  void aPlainTriggerSendsNoNewFieldAndIsFollowedWithoutTheRightToReadOutput() throws Exception {
    answers.put("Trigger", "{'runId':'r'}");
    answers.put(
        "GetJob",
        "{'job':{'runs':[{'runId':'r','state':'RUN_STATE_LOST','progress':{'message':'far'}}]}}");
    List<String> seen = new ArrayList<>();

    Run run =
        client.trigger("j").start().follow(seen::add, progress -> seen.add(progress.message()));

    assertEquals(List.of(Run.State.LOST, List.of("far")), List.of(run.state(), seen));
    assertEquals(
        List.of("job", "requestId", "namespace"),
        requireNonNull(firstRequests.get("Trigger")).names());
  }

  @Test
  void aCrowdReachesASlowServerByDegrees() throws Exception {
    answers.put("Acquire", "{'lease':{'key':'k','token':'1','ttl':'600s'},'validFor':'600s'}");
    Queue<Lease> leases = new ConcurrentLinkedQueue<>();
    assertPaced("Acquire", () -> leases.add(client.lock("k").tryAcquire().orElseThrow()));
    answers.put("Check", "{'valid':true}");
    assertPaced("Check", () -> client.check("k", 1));
    answers.put("BatchRelease", "{'responses':[{'released':true}]}");
    assertPaced("BatchRelease", () -> leases.remove().release(Outcome.SUCCEEDED));
  }

  /** The server answers none of the crowd's calls until all of them have come. */
  private void assertPaced(String method, Runnable call) throws Exception {
    var arrived = new CountDownLatch(CROWD);
    crowds.put(method, arrived);
    var go = new CountDownLatch(1);
    Callable<Boolean> caller =
        () -> {
          go.await();
          call.run();
          return true;
        };
    List<Future<Boolean>> callers = Stream.generate(() -> spawn(caller)).limit(CROWD).toList();
    long started = System.nanoTime();
    go.countDown();
    arrived.await();
    assertTrue(System.nanoTime() - started >= 300_000_000, "three rounds of 64 wait 0.1 s each");
    for (Future<Boolean> each : callers) {
      each.get();
    }
  }

  @Test
  void anAnswerWithNoLeaseIsNoGrant() {
    answers.put("Acquire", "{}");
    assertThrows(RefusedException.class, client.lock("k")::tryAcquire);
  }
}
