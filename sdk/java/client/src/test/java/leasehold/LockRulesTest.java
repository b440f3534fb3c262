package leasehold;

import static leasehold.Support.LONG;
import static leasehold.Support.assertMentions;
import static leasehold.Support.spawn;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.Set;
import java.util.concurrent.Future;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** The double must answer as the real server does, so each test runs on both. */
final class LockRulesTest extends OnServer {
  private final FakeLeasehold fake = new FakeLeasehold();

  @AfterEach
  void closeFake() {
    fake.close();
  }

  private LeaseholdClient on(boolean real) {
    return real ? client : fake.client();
  }

  @ParameterizedTest
  @ValueSource(booleans = {true, false})
  void aKeyHasOneHolderAtATimeAndRisingTokens(boolean real) throws Exception {
    LeaseholdClient locks = on(real);
    Lease first = locks.lock("k").owner("ada").metadata("port", "80").acquire();
    Future<Lease> second = spawn(locks.lock("k")::acquire);

    assertEquals(Optional.empty(), locks.lock("k").tryAcquire());
    var held = assertThrows(HeldException.class, locks.lock("k").maxWait(Duration.ZERO)::acquire);
    assertEquals(
        List.of(Optional.of("ada"), Optional.of(first.token())),
        List.of(held.owner(), held.token()));
    assertEquals(Map.of("port", "80"), locks.leader("k").orElseThrow().metadata());
    assertTrue(locks.check("k", first.token()));
    assertFalse(second.isDone());

    first.close();
    assertTrue(second.get().token() > first.token());
    assertFalse(locks.check("k", first.token()));
    assertThrows(LeaseLostException.class, first::check);
  }

  @ParameterizedTest
  @ValueSource(booleans = {true, false})
  void aSemaphoreAdmitsItsLimitAndNoWriter(boolean real) {
    LeaseholdClient locks = on(real);
    LockRequest seat = locks.lock("k").limit(2);
    assertTrue(seat.tryAcquire().isPresent());
    assertTrue(locks.lock("k").tryAcquire().isEmpty());
    assertTrue(seat.tryAcquire().isPresent());
    assertTrue(locks.lock("k").shared().tryAcquire().isEmpty());
  }

  @ParameterizedTest
  @ValueSource(booleans = {true, false})
  void onlyWorkThatSucceedsIsDoneOnce(boolean real) throws Exception {
    LockRequest migration = on(real).lock("k").once("v1");
    migration.acquire().close();
    Work<Lease, IOException> failing =
        lease -> {
          throw new IOException("no disk");
        };
    assertThrows(IOException.class, () -> migration.acquire().run(failing));
    migration.acquire().run(Lease::check);
    assertThrows(AlreadyDoneException.class, migration::acquire);
  }

  @ParameterizedTest
  @ValueSource(booleans = {true, false})
  void severalKeysAreTakenAllOrNoneAndAClaimTakesTheFreeOnes(boolean real) throws Exception {
    LeaseholdClient locks = on(real);
    Lease both = locks.lockAll(List.of("a", "b", "a")).acquire();
    assertEquals(Set.of("a", "b"), both.tokens().keySet());
    assertThrows(IllegalStateException.class, both::token);
    assertTrue(locks.lockAll(List.of("c", "b")).tryAcquire().isEmpty());
    List<Lease> claimed = locks.claim(List.of("a", "c", "d", "e")).count(2).acquire();
    assertEquals(List.of("c", "d"), claimed.stream().map(Lease::key).toList());
    assertEquals(List.of(), locks.claim(List.of("a", "c")).acquire());
  }

  @ParameterizedTest
  @ValueSource(booleans = {true, false})
  void minHoldKeepsAReleasedKeyAndMaxHoldEndsALease(boolean real) throws Exception {
    LeaseholdClient locks = on(real);
    locks.lock("kept").minHold(LONG).acquire().close();
    assertTrue(locks.lock("kept").tryAcquire().isEmpty());

    Lease bounded = locks.lock("k").ttl(LONG).maxHold(Duration.ofSeconds(2)).acquire();
    spawn(locks.lock("k")::acquire).get();
    assertMentions("maxHold", assertThrows(LeaseLostException.class, bounded::check));
  }

  @Test
  void theDoubleHasOutagesAndNamesWhatItLacks() {
    LeaseholdClient locks = fake.client();
    assertMentions("DevServer", assertThrows(InvalidException.class, locks::jobs));
    fake.setOutage(true);
    assertThrows(UnavailableException.class, locks.lock("k")::tryAcquire);
    fake.setOutage(false);
    assertTrue(locks.lock("k").tryAcquire().isPresent());
  }
}
