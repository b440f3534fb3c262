package leasehold;

import static leasehold.Support.SERVER;
import static leasehold.Support.eventually;
import static leasehold.Support.lastEvent;
import static leasehold.Support.spawn;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.concurrent.Future;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import java.util.stream.Stream;
import org.junit.jupiter.api.Test;

/** The examples of docs/java.md. */
final class ExamplesTest extends OnServer {
  private final List<Long> reports = new CopyOnWriteArrayList<>();

  private void buildReport(long token) {
    reports.add(token);
  }

  @Test
  void everyExampleOnThePageIsQuotedFromATest() throws IOException {
    StringBuilder tests = new StringBuilder();
    for (String module : List.of("client", "shedlock", "spring-integration")) {
      try (Stream<Path> files = Files.walk(Path.of("..", module, "src/test/java"))) {
        for (Path file : files.filter(Files::isRegularFile).toList()) {
          tests.append(Files.readString(file).replaceAll("\\s", ""));
        }
      }
    }
    Matcher blocks =
        Pattern.compile("(?s)```java\n(.*?)```")
            .matcher(Files.readString(Path.of("../../../docs/java.md")));
    List<String> examples = blocks.results().map(block -> block.group(1)).toList();
    assertFalse(examples.isEmpty());
    for (String example : examples) {
      assertTrue(tests.indexOf(example.replaceAll("\\s", "")) >= 0, example);
    }
  }

  @Test
  void aLockIsAResource() throws Exception {
    String endpoints = SERVER.endpoint();
    try (var client = LeaseholdClient.connect(endpoints);
        Lease lease = client.lock("reports/nightly").ttl(Duration.ofSeconds(30)).acquire()) {
      lease.check(); // throws LeaseLostException
      buildReport(lease.token());
    }
    assertEquals(1, reports.size());
  }

  @Test
  void runRecordsTheOutcome() throws Exception {
    client.lock("reports/2027").once("final").acquire().run(lease -> buildReport(lease.token()));
    assertEquals(Outcome.SUCCEEDED, lastEvent(other, "reports/2027").outcome());
  }

  @Test
  void aJobIsServedAndFollowed() throws Exception {
    Future<?> serving = spawn(this::serve);
    eventually(() -> !other.jobs().isEmpty());
    StringBuilder log = new StringBuilder();
    List<Progress> steps = new ArrayList<>();

    Run run =
        client.trigger("report").arg("customer", "42").start().follow(log::append, steps::add);

    assertEquals(List.of(Run.State.SUCCEEDED, "for 42\n"), List.of(run.state(), log.toString()));
    assertEquals(List.of(run.token()), reports);
    assertEquals("building", steps.get(0).message());
    serving.cancel(true);
  }

  private Runner serve() throws InterruptedException {
    Runner runner = client.runner("report").param("customer", "all").keepOutput();
    runner.serve(
        run -> {
          run.output().println("for " + run.arg("customer"));
          run.progress(0.5, "building");
          buildReport(run.lease().token());
        });
    return runner;
  }

  @Test
  void theDoubleLosesALeaseAtOnce() throws Exception {
    try (var fake = new FakeLeasehold()) {
      Lease lease = fake.client().lock("report").acquire();
      fake.lose("report");
      assertThrows(LeaseLostException.class, lease::check);
    }
  }
}
