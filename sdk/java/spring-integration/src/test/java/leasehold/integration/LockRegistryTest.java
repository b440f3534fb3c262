package leasehold.integration;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.time.Duration;
import java.util.Collections;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.LockSupport;
import leasehold.DevServer;
import leasehold.FakeLeasehold;
import leasehold.Lease;
import leasehold.LeaseLostException;
import leasehold.LeaseholdClient;
import leasehold.UnavailableException;
import org.awaitility.Awaitility;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;

final class LockRegistryTest {
  private static final DevServer SERVER = DevServer.start();

  private final LeaseholdClient client = SERVER.newNamespace().connect();
  private final LeaseholdLockRegistry registry =
      new LeaseholdLockRegistry(client, "orders/", Duration.ofSeconds(4));
  private final ExecutorService threads = Executors.newCachedThreadPool();

  @AfterEach
  void close() {
    threads.shutdownNow();
    client.close();
  }

  private void waitForWaiters(int count) {
    Awaitility.await()
        .atMost(Duration.ofMinutes(1))
        .until(() -> client.get("orders/1").waiters() == count);
  }

  private void ship(long token) {
    assertTrue(client.check("orders/42", token));
  }

  @Test
  void theExampleHoldsItsKey() {
    LeaseholdLock lock = new LeaseholdLockRegistry(client, "orders/").obtain(42);
    lock.lock();
    try {
      ship(lock.lease().token());
    } finally {
      lock.unlock(); // throws LeaseLostException if the lease was lost
    }
    assertEquals(List.of(), client.list(""));
  }

  @Test
  void aLockIsReentrantForItsThreadAlone() throws Exception {
    assertTrue(registry.obtain(1).tryLock());
    long token = registry.executeLocked("1", () -> registry.obtain(1).lease().token());

    assertTrue(client.check("orders/1", token));
    assertFalse(threads.submit(() -> registry.obtain(1).tryLock(50, TimeUnit.MILLISECONDS)).get());
    var stranger =
        assertThrows(ExecutionException.class, threads.submit(registry.obtain(1)::unlock)::get);
    assertInstanceOf(IllegalMonitorStateException.class, stranger.getCause());
    registry.obtain(1).unlock();
    assertFalse(client.check("orders/1", token));
  }

  @Test
  void anInterruptAtAnyMomentNeverMakesAFreeLockLookTaken() {
    Thread locker = Thread.currentThread();
    for (int round = 0; round < 100; round++) {
      long delay = round * 50_000L;
      Future<?> interrupt =
          threads.submit(
              () -> {
                LockSupport.parkNanos(delay);
                locker.interrupt();
              });
      Lock lock = registry.obtain(1);
      assertTrue(lock.tryLock());
      lock.unlock();
      while (!interrupt.isDone()) {
        LockSupport.parkNanos(100_000);
      }
      assertTrue(Thread.interrupted());
    }
  }

  @Test
  void threadsWorkInTurn() throws Exception {
    var count = new AtomicInteger();
    Callable<Boolean> work =
        () ->
            registry.executeLocked(
                1,
                () -> {
                  int seen = count.get();
                  Thread.sleep(5);
                  return count.compareAndSet(seen, seen + 1);
                });
    for (Future<Boolean> wasAlone : threads.invokeAll(Collections.nCopies(12, work))) {
      assertTrue(wasAlone.get());
    }
  }

  @Test
  void eachUnlockOfALostLockThrowsAndThenItIsFree() throws Exception {
    LeaseholdLock lock = registry.obtain(1);
    assertTrue(lock.tryLock());
    assertTrue(lock.tryLock());
    client.admin().revokeImmediately("orders/1", lock.lease().token(), "a test");
    assertTrue(lock.lease().awaitLoss(Duration.ofMinutes(1)));

    assertThrows(LeaseLostException.class, lock::tryLock);
    assertThrows(LeaseLostException.class, lock::unlock);
    assertThrows(LeaseLostException.class, lock::unlock);
    assertThrows(IllegalMonitorStateException.class, lock::unlock);
    assertTrue(lock.tryLock());
  }

  @Test
  void anInterruptEndsOnlyTheInterruptibleWait() throws Exception {
    Lease holder = client.lock("orders/1").acquire();
    Future<Boolean> patient =
        threads.submit(
            () -> {
              Lock lock = registry.obtain(1);
              lock.lock();
              try {
                return Thread.currentThread().isInterrupted();
              } finally {
                lock.unlock();
              }
            });
    Future<Boolean> impatient = threads.submit(() -> registry.obtain(1).tryLock(1, TimeUnit.HOURS));
    waitForWaiters(2);

    threads.shutdownNow();

    assertInstanceOf(
        InterruptedException.class,
        assertThrows(ExecutionException.class, impatient::get).getCause());
    holder.close();
    assertTrue(patient.get());
  }

  @Test
  void anOutageIsNeverTakenForABusyLock() {
    try (var fake = new FakeLeasehold()) {
      fake.setOutage(true);
      assertThrows(
          UnavailableException.class,
          new LeaseholdLockRegistry(fake.client(), "").obtain(1)::tryLock);
    }
  }
}
