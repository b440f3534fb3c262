package leasehold;

import static leasehold.Support.LONG;
import static leasehold.Support.SHORT;
import static leasehold.Support.assertMentions;
import static leasehold.Support.eventually;
import static leasehold.Support.failureOf;
import static leasehold.Support.isFree;
import static leasehold.Support.lastEvent;
import static leasehold.Support.spawn;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.time.Duration;
import java.time.Instant;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.stream.IntStream;
import org.junit.jupiter.api.Test;

final class LeaseTest extends OnServer {
  private void revoke(Lease lease) {
    other.admin().revoke(lease.key(), lease.token(), "a test");
  }

  @Test
  void aLossTellsEveryListenerThoughOneBlocksAndOneThrows() throws Exception {
    var told = new CompletableFuture<LeaseLostException>();
    Lease lease = client.lock("k").ttl(SHORT).acquire();
    lease
        .onLoss(told::complete)
        .onLoss(loss -> told.join())
        .onLoss(
            loss -> {
              throw loss;
            });

    revoke(lease);

    assertMentions("revoked", told.get());
    assertTrue(lease.awaitLoss(LONG));
    assertEquals(Duration.ZERO, lease.remaining());
    var late = new CompletableFuture<LeaseLostException>();
    lease.onLoss(late::complete);
    assertSame(told.get(), late.get());
    assertThrows(LeaseLostException.class, lease::close);
  }

  @Test
  void aLossInterruptsTheWorkAndLeavesItsThreadClean() throws Exception {
    Lease lease = client.lock("k").ttl(SHORT).acquire();
    Work<Lease, InterruptedException> work =
        held -> {
          revoke(held);
          try {
            Thread.sleep(LONG.toMillis());
          } finally {
            Thread.currentThread().interrupt();
          }
        };

    var lost = assertThrows(LeaseLostException.class, () -> lease.run(work));

    assertInstanceOf(InterruptedException.class, lost.getSuppressed()[0]);
    assertFalse(Thread.interrupted());
    eventually(() -> isFree(other, "k"));
  }

  @Test
  void aReleaseIsNoLoss() throws Exception {
    var told = new AtomicBoolean();
    client.lock("k").acquire().onLoss(loss -> told.set(true)).interruptOnLoss().close();
    client.lock("k").acquire().close();
    assertFalse(told.get() || Thread.interrupted());
  }

  @Test
  void anInterruptedThreadStillReleasesAndStaysInterrupted() throws Exception {
    Lease lease = client.lock("k").ttl(LONG).acquire();
    Thread.currentThread().interrupt();
    lease.close();
    assertThrows(LeaseholdException.class, () -> client.get("k"));
    assertTrue(Thread.interrupted());
    assertTrue(isFree(other, "k"));
  }

  @Test
  void anyFailureIsRecordedWithAMessageThatFits() {
    Work<Lease, IOException> work =
        lease -> {
          throw new IOException("\0\ud800" + "é".repeat(2000));
        };
    assertThrows(IOException.class, () -> client.lock("k").acquire().run(work));
    Event release = lastEvent(other, "k");
    assertEquals(Outcome.FAILED, release.outcome());
    assertTrue(release.message().matches("java.io.IOException:  \\?é+"), release::message);
  }

  @Test
  void aThreadNeverWaitsForItself() throws Exception {
    client.lock("k").acquire();
    assertThrows(IllegalStateException.class, client.lockAll(List.of("j", "k"))::acquire);

    LockRequest read = client.lock("shared").shared();
    read.acquire();
    read.acquire();
    Future<Lease> writer = spawn(other.lock("shared")::acquire);
    eventually(() -> other.get("shared").waiters() == 1);
    assertMentions("a writer waits", assertThrows(IllegalStateException.class, read::acquire));
    assertFalse(writer.isDone());
  }

  @Test
  void aLimitTellsTheHolderBeforeItFreesTheKey() throws Exception {
    Lease lease = client.lock("k").ttl(LONG).acquire();
    lease.limitHold(Duration.ofSeconds(1));
    other.lock("k").acquire();
    assertMentions("time limit", assertThrows(LeaseLostException.class, lease::check));
    assertThrows(LeaseLostException.class, () -> lease.limitHold(LONG));
    assertThrows(LeaseLostException.class, lease::close);
  }

  @Test
  void aLateReleaseKeepsTheKeyForLongerThanItsTtl() throws Exception {
    Lease lease = client.lock("k").ttl(SHORT).acquire();
    Duration delay = SHORT.plusSeconds(2);
    long started = System.nanoTime();
    lease.releaseAfter(delay);
    client.close();
    other.lock("k").acquire();
    assertTrue(System.nanoTime() - started >= delay.toNanos());
  }

  @Test
  void closingTheClientEndsEverythingButKeepsTheKeyOfWorkUnderWay() throws Exception {
    Lease own = client.lock("own").ttl(LONG).acquire();
    var finish = new CountDownLatch(1);
    var working = new CompletableFuture<Lease>();
    Future<Boolean> worker =
        spawn(
            () -> {
              try (Lease lease = client.lock("busy").ttl(LONG).acquire()) {
                working.complete(lease);
                return finish.await(1, TimeUnit.HOURS);
              }
            });
    Lease busy = working.get();
    other.lock("awaited").acquire();
    Future<Lease> waiter = spawn(client.election("awaited")::campaign);
    Watch watch = client.watch("quiet");
    watch.next();
    Future<Update> watcher = spawn(watch::next);
    eventually(() -> other.get("awaited").waiters() == 1);

    client.close();

    assertTrue(own.isLost() && busy.isLost());
    assertInstanceOf(IllegalStateException.class, failureOf(waiter));
    assertInstanceOf(IllegalStateException.class, failureOf(watcher));
    eventually(() -> isFree(other, "own") && other.get("awaited").waiters() == 0);
    assertFalse(isFree(other, "busy"));
    finish.countDown();
    assertInstanceOf(LeaseLostException.class, failureOf(worker));
    eventually(() -> isFree(other, "busy"));
  }

  @Test
  void moreLeasesThanFitOneCallAreClaimedRenewedAndListed() throws Exception {
    List<String> keys = IntStream.range(0, 1100).mapToObj(number -> "item/" + number).toList();
    List<Lease> leases = client.claim(keys).count(1050).acquire();
    Instant first = other.leader("item/1049").orElseThrow().until();
    eventually(() -> other.leader("item/1049").orElseThrow().until().isAfter(first));
    assertEquals(1050, other.list("item/").size());
    assertEquals(1050, leases.stream().filter(lease -> !lease.isLost()).count());
  }
}
