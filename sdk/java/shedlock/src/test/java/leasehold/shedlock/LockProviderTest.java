package leasehold.shedlock;

import static java.time.Duration.ZERO;
import static java.time.Duration.ofDays;
import static java.time.Duration.ofSeconds;
import static leasehold.shedlock.Servers.waitUntil;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.time.Duration;
import java.time.Instant;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.Future;
import java.util.concurrent.atomic.AtomicLong;
import leasehold.Event;
import leasehold.FakeLeasehold;
import leasehold.Lease;
import leasehold.LeaseholdClient;
import leasehold.UnavailableException;
import net.javacrumbs.shedlock.core.DefaultLockingTaskExecutor;
import net.javacrumbs.shedlock.core.LockConfiguration;
import net.javacrumbs.shedlock.core.LockExtender;
import net.javacrumbs.shedlock.core.LockProvider;
import net.javacrumbs.shedlock.core.LockingTaskExecutor;
import net.javacrumbs.shedlock.core.SimpleLock;
import net.javacrumbs.shedlock.support.LockException;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.springframework.context.annotation.AnnotationConfigApplicationContext;
import org.springframework.context.annotation.Bean;
import org.springframework.scheduling.concurrent.ThreadPoolTaskScheduler;

final class LockProviderTest {
  private static final Duration TTL = ofSeconds(4);

  private final LeaseholdClient client = Servers.REAL.newNamespace().connect();
  private final LockProvider provider = lockProvider(client);

  @Bean
  LockProvider lockProvider(LeaseholdClient client) {
    return new LeaseholdLockProvider(client);
  }

  @AfterEach
  void close() {
    client.close();
  }

  private static LockConfiguration task(Duration atMost, Duration atLeast) {
    return new LockConfiguration(Instant.now(), "task", atMost, atLeast);
  }

  private boolean isTaken() {
    Optional<SimpleLock> lock = provider.lock(task(ofDays(1), ZERO));
    lock.ifPresent(SimpleLock::unlock);
    return lock.isEmpty();
  }

  /** Waits for the key, and asserts that it was taken for that long after {@code started}. */
  private void assertFreeOnlyAfter(Duration span, long started) {
    waitUntil(() -> !isTaken());
    assertTrue(System.nanoTime() - started >= span.toNanos());
  }

  @Test
  void aLockOfAYearHasAShortTtlAndIsFreeOnceUnlocked() {
    SimpleLock lock = provider.lock(task(ofDays(365), ZERO)).orElseThrow();
    assertTrue(isTaken());
    Lease lease = LeaseholdLockProvider.currentLease();
    assertTrue(client.check("task", lease.token()));
    assertTrue(lease.remaining().compareTo(LeaseholdLockProvider.DEFAULT_TTL) < 0);

    lock.unlock();

    assertFalse(isTaken());
    assertThrows(IllegalStateException.class, LeaseholdLockProvider::currentLease);
    assertThrows(IllegalStateException.class, lock::unlock);
    assertThrows(IllegalStateException.class, () -> lock.extend(TTL, ZERO));
  }

  @Test
  void lockAtMostForEndsAHoldThatOutlastsItsTtl() {
    long started = System.nanoTime();
    SimpleLock lock =
        new LeaseholdLockProvider(client, TTL).lock(task(ofSeconds(6), ZERO)).orElseThrow();
    assertFreeOnlyAfter(ofSeconds(6), started);
    assertTrue(LeaseholdLockProvider.currentLease().isLost());
    assertEquals(Optional.empty(), lock.extend(ofDays(1), ZERO));

    SimpleLock next = provider.lock(task(ofDays(1), ZERO)).orElseThrow();
    lock.unlock();
    assertTrue(isTaken());
    next.unlock();
  }

  @Test
  void lockAtLeastForKeepsTheKeyAfterTheTask() {
    provider.lock(task(ofDays(1), ofSeconds(2))).orElseThrow().unlock();
    waitUntil(() -> !isTaken());
    List<Event> grants = client.history().kinds(Event.Kind.ACQUIRED).list();
    assertFalse(grants.get(0).time().isBefore(grants.get(1).time().plusSeconds(2)));
  }

  @Test
  void anExtensionMovesBothBoundsAndKeepsTheToken() throws Throwable {
    var extended = new AtomicLong();
    LockingTaskExecutor.Task work =
        () -> {
          Lease lease = LeaseholdLockProvider.currentLease();
          extended.set(System.nanoTime());
          LockExtender.extendActiveLock(ofDays(1), ofSeconds(10));
          assertFalse(lease.awaitLoss(TTL.plusSeconds(1)));
          assertTrue(client.check("task", LeaseholdLockProvider.currentLease().token()));
        };
    new DefaultLockingTaskExecutor(provider).executeWithLock(work, task(TTL, ZERO));
    assertFreeOnlyAfter(ofSeconds(10), extended.get());
  }

  @Test
  void aDisabledKeySkipsTheTaskButAnOutageOrARefusalIsReported() {
    assertThrows(LockException.class, () -> provider.lock(task(ofDays(9), ofDays(9))));
    client.admin().disable("task", "a holiday");
    assertTrue(isTaken());
    try (var fake = new FakeLeasehold()) {
      fake.setOutage(true);
      LockProvider cutOff = lockProvider(fake.client());
      var error = assertThrows(LockException.class, () -> cutOff.lock(task(TTL, ZERO)));
      assertInstanceOf(UnavailableException.class, error.getCause());
    }
  }

  @Test
  void aTaskKeepsItsLockWhileAClosingContextWaitsForIt() throws Exception {
    var scheduler = new ThreadPoolTaskScheduler();
    scheduler.setWaitForTasksToCompleteOnShutdown(true);
    scheduler.setAwaitTerminationSeconds(90);
    Future<Boolean> wasLost;
    try (var context = new AnnotationConfigApplicationContext()) {
      // Left to itself, Spring would destroy the later bean first.
      context.registerBean(ThreadPoolTaskScheduler.class, () -> scheduler);
      context.registerBean(LeaseholdClient.class, () -> client);
      context.register(LeaseholdAutoConfiguration.class);
      context.refresh();
      wasLost =
          scheduler.submit(
              () -> {
                SimpleLock lock = provider.lock(task(ofDays(1), ZERO)).orElseThrow();
                waitUntil(scheduler.getScheduledExecutor()::isShutdown);
                boolean isLost = LeaseholdLockProvider.currentLease().isLost();
                lock.unlock();
                return isLost;
              });
      waitUntil(() -> !client.get("task").holders().isEmpty());
    }
    assertFalse(wasLost.get());
    assertThrows(IllegalStateException.class, () -> client.get("task"));
  }

  @Test
  void theAutoConfigurationYieldsToTheApplicationsOwnBeans() {
    try (var context = new AnnotationConfigApplicationContext()) {
      context.registerBean(LeaseholdClient.class, () -> client);
      context.registerBean(LockProvider.class, () -> provider);
      context.register(LeaseholdAutoConfiguration.class);
      context.refresh();
      assertSame(client, context.getBean(LeaseholdClient.class));
      assertSame(provider, context.getBean(LockProvider.class));
    }
  }
}
