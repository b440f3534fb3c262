package leasehold;

import static java.nio.charset.StandardCharsets.UTF_8;
import static leasehold.Support.SERVER;
import static leasehold.Support.eventually;
import static leasehold.Support.isFree;
import static leasehold.Support.lastEvent;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.ThreadLocalRandom;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** What happens at the end of a JVM, and in one whose pools are full. */
final class ProcessTest {
  private static final String SECRET = "(?s).*\\p{XDigit}{8}(-\\p{XDigit}{4}){3}.*";

  private final String namespace =
      "process-" + Long.toHexString(ThreadLocalRandom.current().nextLong());
  private final LeaseholdClient client = SERVER.newNamespace().namespace(namespace).connect();
  private final List<Process> started = new ArrayList<>();

  @AfterEach
  void end() {
    started.forEach(Process::destroyForcibly);
    client.close();
  }

  private Process start(String mode) throws IOException {
    var command =
        new ProcessBuilder(
            Path.of(System.getProperty("java.home"), "bin", "java").toString(),
            "-XX:TieredStopAtLevel=1",
            "-Djava.util.concurrent.ForkJoinPool.common.parallelism=2",
            "-Dorg.slf4j.simpleLogger.defaultLogLevel=trace",
            "-cp",
            System.getProperty("java.class.path"),
            Program.class.getName(),
            mode);
    command.environment().keySet().removeIf(name -> name.startsWith("LEASEHOLD_"));
    // Nothing listens at the first, so that failures are logged too.
    command
        .environment()
        .put("LEASEHOLD_ENDPOINT", Support.deadEndpoint() + "," + SERVER.endpoint());
    command.environment().put("LEASEHOLD_NAMESPACE", namespace);
    started.add(command.redirectErrorStream(true).start());
    return started.get(started.size() - 1);
  }

  @ParameterizedTest
  @ValueSource(strings = {"return", "exit", "crowded"})
  void aProgramEndsByItselfWithItsKeyReleasedAndNoSecretShown(String mode) throws Exception {
    Process program = start(mode);
    String output = new String(program.getInputStream().readAllBytes(), UTF_8);
    assertEquals(0, program.waitFor(), output);
    eventually(() -> isFree(client, "k"));
    assertEquals(Event.Kind.RELEASED, lastEvent(client, "k").kind());
    assertTrue(output.contains("Lease{k=") && output.contains("trying again"), output);
    assertFalse(output.matches(SECRET), output);
  }

  @Test
  void aSignalDoesNotFreeTheKeyOfWorkThatGoesOn() throws Exception {
    Process program = start("work");
    assertTrue(program.inputReader(UTF_8).lines().anyMatch(line -> line.startsWith("Lease")));
    program.destroy();
    program.waitFor();
    assertFalse(isFree(client, "k"));
  }
}
