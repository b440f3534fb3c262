package leasehold;

import static java.util.Objects.requireNonNull;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.net.Socket;
import java.time.Duration;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Future;
import java.util.concurrent.FutureTask;
import org.awaitility.Awaitility;

/** What the tests share. */
final class Support {
  static final DevServer SERVER = DevServer.start();
  static final Duration PATIENCE = Duration.ofSeconds(60);

  /** A TTL that renewals keep alive even on a loaded machine. */
  static final Duration SHORT = Duration.ofSeconds(4);

  /** A TTL that outlasts a test's patience, so that only a release can free the key. */
  static final Duration LONG = Duration.ofMinutes(10);

  /**
   * It is bound and never listens, so its port refuses connections and nothing else can take it.
   */
  private static final Socket RESERVED = new Socket();

  private Support() {}

  static InetAddress loopback() throws IOException {
    return InetAddress.getByAddress(new byte[] {127, 0, 0, 1});
  }

  static synchronized String deadEndpoint() throws IOException {
    if (!RESERVED.isBound()) {
      RESERVED.bind(new InetSocketAddress(loopback(), 0));
    }
    return "127.0.0.1:" + RESERVED.getLocalPort();
  }

  static void eventually(Callable<Boolean> condition) {
    Awaitility.await().pollInSameThread().atMost(PATIENCE).until(condition);
  }

  /** Runs the task on a thread of its own. Cancelling it interrupts that thread. */
  static <T> Future<T> spawn(Callable<T> task) {
    FutureTask<T> future = new FutureTask<>(task);
    Thread thread = new Thread(future);
    thread.setDaemon(true);
    thread.start();
    return future;
  }

  static Throwable failureOf(Future<?> task) {
    return requireNonNull(assertThrows(ExecutionException.class, task::get).getCause());
  }

  static boolean isFree(LeaseholdClient client, String key) {
    return client.get(key).holders().isEmpty();
  }

  static Event lastEvent(LeaseholdClient client, String key) {
    return client.history().key(key).limit(1).list().get(0);
  }

  static void assertMentions(String expected, Throwable error) {
    assertTrue(String.valueOf(error.getMessage()).contains(expected), error::toString);
  }
}
