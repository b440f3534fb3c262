package leasehold;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Comparator;
import java.util.Map;
import java.util.UUID;
import java.util.concurrent.TimeUnit;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import java.util.stream.Stream;
import leasehold.internal.Background;
import leasehold.internal.Clock;
import leasehold.internal.Interrupts;

/**
 * A real server for tests: a private {@code leasehold dev} on a free port, with an empty database.
 * Put {@code leasehold} on the PATH, or name it in {@code LEASEHOLD_TEST_BINARY}.
 */
public final class DevServer implements AutoCloseable {
  private static final int PATIENCE = 120;
  private static final Pattern LISTENING = Pattern.compile("leasehold listening on (\\S+)\n");

  private final Path directory;
  private final Process process;
  private String endpoint = "";

  private DevServer() throws IOException {
    directory = Files.createTempDirectory("leasehold-");
    // Under root, Postgres runs as another user, who must reach its directory.
    directory.toFile().setExecutable(true, false);
    String program = System.getenv().getOrDefault("LEASEHOLD_TEST_BINARY", "leasehold");
    String data = directory.resolve("data").toString();
    var command = new ProcessBuilder(program, "dev", "--listen", "127.0.0.1:0", "--data-dir", data);
    // The developer's own settings may be those of a real service.
    command.environment().keySet().removeIf(name -> name.startsWith("LEASEHOLD_"));
    try {
      process = command.redirectErrorStream(true).redirectOutput(log().toFile()).start();
    } catch (IOException e) {
      removeDirectory();
      throw new IOException("put `leasehold` on the PATH, or set LEASEHOLD_TEST_BINARY", e);
    }
  }

  /** Starts a server, which ends when it is closed or with the JVM. */
  public static DevServer start() {
    try {
      DevServer server = new DevServer();
      Runtime.getRuntime().addShutdownHook(Background.thread("leasehold-dev", server::close));
      server.endpoint = Interrupts.unchecked(server::awaitEndpoint);
      return server;
    } catch (IOException e) {
      throw new UncheckedIOException(e);
    }
  }

  public String endpoint() {
    return endpoint;
  }

  /**
   * Settings for clients that share a new namespace, so that tests can share the server. No {@code
   * LEASEHOLD_} variable is read.
   */
  public ClientBuilder newNamespace() {
    return new ClientBuilder(Map.of()).endpoint(endpoint).namespace("test-" + UUID.randomUUID());
  }

  @Override
  public synchronized void close() {
    process.destroy();
    Interrupts.despite(() -> process.waitFor(PATIENCE, TimeUnit.SECONDS));
    removeDirectory();
  }

  private String awaitEndpoint() throws InterruptedException {
    double end = Clock.now() + PATIENCE;
    while (true) {
      boolean isHopeless = !process.isAlive() || Clock.now() > end;
      String written = readLog();
      Matcher listening = LISTENING.matcher(written);
      if (listening.find()) {
        return listening.group(1);
      }
      if (isHopeless) {
        close();
        throw new IllegalStateException("`leasehold dev` did not start:\n" + written);
      }
      Clock.sleep(0.02);
    }
  }

  private Path log() {
    return directory.resolve("log");
  }

  private String readLog() {
    try {
      return new String(Files.readAllBytes(log()), UTF_8);
    } catch (IOException e) {
      throw new UncheckedIOException(e);
    }
  }

  private void removeDirectory() {
    try (Stream<Path> files = Files.walk(directory)) {
      files.sorted(Comparator.reverseOrder()).forEach(file -> file.toFile().delete());
    } catch (IOException e) {
      // An earlier close has removed it.
    }
  }
}
