package leasehold;

import static leasehold.Support.failureOf;
import static leasehold.Support.spawn;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.time.Instant;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.Future;
import org.junit.jupiter.api.Test;

final class LookingTest extends OnServer {
  @Test
  void theHistoryShowsWhoHeldAKeyAndWhatWasDone() throws Exception {
    client.lock("db/main").owner("ada").once("v1").acquire().release(Outcome.SUCCEEDED, "migrated");
    client.lock("elsewhere").acquire().close();

    List<Event> events = client.history().prefix("db/").list();
    assertEquals(List.of("migrated", ""), events.stream().map(Event::message).toList());
    assertEquals(
        List.of(events.get(1)), client.history().key("db/main").kinds(Event.Kind.ACQUIRED).list());
    assertEquals(List.of(), client.history().until(events.get(1).time()).list());
    Instant then = events.get(1).holder().orElseThrow().since();
    assertEquals("ada", client.holdersAt("db/main", then).get(0).owner());
    assertEquals("v1", client.marks("db/").get(0).once());
    assertTrue(client.admin().forget("db/main", "v1"));
    assertEquals(List.of(), client.marks(""));
  }

  @Test
  void anOperatorDisablesAKeyAndFreesAnother() throws Exception {
    assertEquals("repairs", other.admin().disable("k", "repairs").disabledReason());
    assertThrows(DisabledException.class, client.lock("k")::acquire);
    assertFalse(other.admin().enable("k", "done").isDisabled());
    long token = client.lock("k").acquire().token();
    assertEquals(Holder.State.ENDED, other.admin().revokeImmediately("k", token, "dead").state());
    assertThrows(LeaseLostException.class, () -> other.admin().revoke("k", token + 1, ""));
  }

  @Test
  void anObserverSeesEachLeaderAndEachGap() throws Exception {
    try (LeaderWatch leaders = other.observe("k")) {
      assertEquals(Optional.empty(), leaders.next());
      Lease term = client.election("k").owner("ada").campaign();
      assertEquals("ada", leaders.next().orElseThrow().owner());
      other.admin().revoke("k", term.token(), "deposed");
      assertEquals(Optional.empty(), leaders.next());
      assertEquals(Optional.empty(), other.leader("k"));
    }
  }

  @Test
  void aWatchStartsAfterARevisionAndAnyThreadClosesIt() throws Exception {
    client.lock("k").acquire().close();
    List<Event> events = client.history().list();
    Watch watch = client.watchPrefix("").after(events.get(1).revision());
    assertEquals(events.get(0).revision(), assertInstanceOf(Event.class, watch.next()).revision());
    Future<Update> reader = spawn(watch::next);
    watch.close();
    assertInstanceOf(IllegalStateException.class, failureOf(reader));
  }
}
