package leasehold.shedlock;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardOpenOption;
import java.time.Duration;
import java.time.Instant;
import leasehold.Lease;
import leasehold.LeaseholdClient;
import net.javacrumbs.shedlock.core.LockAssert;
import net.javacrumbs.shedlock.spring.annotation.EnableSchedulerLock;
import net.javacrumbs.shedlock.spring.annotation.SchedulerLock;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.EnableAutoConfiguration;
import org.springframework.scheduling.annotation.EnableScheduling;
import org.springframework.scheduling.annotation.Scheduled;

/**
 * An application as ShedLock's users write it. Each run appends {@code NAME TICK TOKEN} to a
 * ledger. While a file with the application's name exists, its run goes on.
 */
@EnableAutoConfiguration
@EnableScheduling
@EnableSchedulerLock(defaultLockAtMostFor = "1h")
class Application {
  static final int PERIOD = 3;

  private final String name = System.getProperty("name");

  public static void main(String[] args) {
    SpringApplication.run(Application.class, args);
  }

  Application(LeaseholdClient client) {
    // A first call loads many classes, which on a busy machine could make the first run a tick
    // late.
    client.lock("warm/" + name).tryAcquire().orElseThrow().close();
  }

  @Scheduled(cron = "*/3 * * * * *")
  @SchedulerLock(name = "report", lockAtMostFor = "1h", lockAtLeastFor = "2s")
  public void report() throws Exception {
    Lease lease = LeaseholdLockProvider.currentLease();
    buildReport(lease.token());
  }

  private void buildReport(long token) throws Exception {
    LockAssert.assertLocked();
    boolean isLong = Files.exists(Path.of(name));
    append("ledger", name + " " + Instant.now().getEpochSecond() / PERIOD + " " + token);
    if (isLong) {
      append(name + ".busy", "");
      LeaseholdLockProvider.currentLease().awaitLoss(Duration.ofHours(1));
      append(name + ".told", "");
    }
  }

  private static void append(String file, String line) throws IOException {
    Files.writeString(
        Path.of(file), line + "\n", StandardOpenOption.CREATE, StandardOpenOption.APPEND);
  }
}
