package leasehold.shedlock;

import java.time.Duration;
import java.util.concurrent.Callable;
import leasehold.DevServer;
import org.awaitility.Awaitility;

/** The one real server of these tests. */
final class Servers {
  static final DevServer REAL = DevServer.start();

  private Servers() {}

  static void waitUntil(Callable<Boolean> condition) {
    Awaitility.await().pollInSameThread().atMost(Duration.ofSeconds(90)).until(condition);
  }
}
