package leasehold.shedlock;

import static java.util.Objects.requireNonNull;
import static leasehold.shedlock.Servers.waitUntil;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Instant;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.UUID;
import leasehold.Holder;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** Two real Spring Boot processes on one schedule. */
final class TwoProcessesTest {
  private record Line(String name, long tick, long token) {}

  private final String namespace = "boot-" + UUID.randomUUID();
  private final Map<String, Process> processes = new HashMap<>();
  @TempDir Path folder;

  @AfterEach
  void end() throws Exception {
    for (Process process : processes.values()) {
      process.destroyForcibly().waitFor();
    }
  }

  @Test
  void eachTickRunsOnceThoughAHolderIsFrozenAndAnotherKilled() throws Exception {
    start("a");
    start("b");
    waitUntil(
        () -> log("a").contains("Started Application") && log("b").contains("Started Application"));
    waitForRuns(2);

    String frozen = catchInARun();
    signal("STOP", frozen);
    waitForRuns(2);
    signal("CONT", frozen);
    waitUntil(() -> Files.exists(folder.resolve(frozen + ".told")));
    Files.delete(folder.resolve(frozen + ".busy"));
    waitForRuns(1);

    signal("KILL", catchInARun());
    waitForRuns(2);

    assertEachTickOnce(ledger());
  }

  /** A tick is missing only if an earlier run still had the key at its time, as in ShedLock. */
  private void assertEachTickOnce(List<Line> lines) {
    try (var client = Servers.REAL.newNamespace().namespace(namespace).connect()) {
      for (int place = 1; place < lines.size(); place++) {
        Line before = lines.get(place - 1);
        Line line = lines.get(place);
        assertTrue(before.tick < line.tick && before.token < line.token, lines::toString);
        for (long missing = before.tick + 1; missing < line.tick; missing++) {
          var holders =
              client.holdersAt("report", Instant.ofEpochSecond(missing * Application.PERIOD));
          assertEquals(
              List.of(before.token), holders.stream().map(Holder::token).toList(), lines::toString);
        }
      }
    }
  }

  /** Makes the next run a long one, and names the process that has it. */
  private String catchInARun() throws IOException {
    for (String name : processes.keySet()) {
      Files.createFile(folder.resolve(name));
    }
    waitUntil(() -> busy().isPresent());
    for (String name : processes.keySet()) {
      Files.delete(folder.resolve(name));
    }
    return busy().orElseThrow();
  }

  private Optional<String> busy() {
    return processes.keySet().stream()
        .filter(name -> Files.exists(folder.resolve(name + ".busy")))
        .findAny();
  }

  private void waitForRuns(int more) throws IOException {
    int wanted = ledger().size() + more;
    waitUntil(() -> ledger().size() >= wanted);
  }

  private List<Line> ledger() throws IOException {
    Path file = folder.resolve("ledger");
    return (Files.exists(file) ? Files.readAllLines(file) : List.<String>of())
        .stream()
            .map(line -> line.split(" ", -1))
            .map(words -> new Line(words[0], Long.parseLong(words[1]), Long.parseLong(words[2])))
            .toList();
  }

  private String log(String name) throws IOException {
    String log = Files.readString(folder.resolve(name + ".log"));
    assertTrue(requireNonNull(processes.get(name)).isAlive(), log);
    return log;
  }

  private void start(String name) throws IOException {
    var command =
        new ProcessBuilder(
            Path.of(System.getProperty("java.home"), "bin", "java").toString(),
            "-XX:TieredStopAtLevel=1",
            "-XX:+UseSerialGC",
            "-Dname=" + name,
            "-cp",
            System.getProperty("java.class.path"),
            Application.class.getName(),
            "--leasehold.endpoint=" + Servers.REAL.endpoint(),
            "--leasehold.namespace=" + namespace,
            "--leasehold.ttl=4s");
    command.environment().keySet().removeIf(variable -> variable.startsWith("LEASEHOLD_"));
    command.directory(folder.toFile()).redirectErrorStream(true);
    processes.put(name, command.redirectOutput(folder.resolve(name + ".log").toFile()).start());
  }

  private void signal(String signal, String name) throws Exception {
    String kill = "kill -" + signal + " " + requireNonNull(processes.get(name)).pid();
    assertEquals(0, new ProcessBuilder("sh", "-c", kill).start().waitFor());
  }
}
