package leasehold;

import static java.nio.charset.StandardCharsets.UTF_8;
import static leasehold.Support.LONG;
import static leasehold.Support.eventually;
import static leasehold.Support.spawn;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.time.ZoneId;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.OptionalDouble;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.Future;
import java.util.concurrent.Semaphore;
import org.junit.jupiter.api.Test;

final class JobTest extends OnServer {
  private Future<Boolean> serve(Runner runner, Work<RunContext, ?> work) {
    Future<Boolean> serving =
        spawn(
            () -> {
              runner.serve(work);
              return true;
            });
    eventually(() -> other.jobs().stream().anyMatch(job -> !job.runners().isEmpty()));
    return serving;
  }

  private Run latest() {
    return other.job("j").runs().get(0);
  }

  @Test
  void aFailureKeepsTheEndOfItsOutputItsStackAndItsLastProgress() throws Exception {
    Runner runner =
        client.runner("j").keepOutput().param("who").param("depth", "").alertAfter(LONG);
    Future<Boolean> serving =
        serve(
            runner,
            run -> {
              run.output().print("é".repeat(100_000) + run.arg("who") + run.arg("depth") + "\n");
              run.progress(7, "🙂".repeat(100));
              throw new AssertionError("no disk");
            });

    RunHandle handle = other.trigger("j").arg("who", "ada").onBehalfOf("alice").start();
    Run run = handle.await();

    assertEquals(List.of(Run.State.FAILED, "alice"), List.of(run.state(), run.onBehalfOf()));
    assertEquals("java.lang.AssertionError: no disk", run.message());
    Progress progress = run.progress().orElseThrow();
    assertEquals(
        List.of(OptionalDouble.of(1), "🙂".repeat(50)),
        List.of(progress.fraction(), progress.message()));
    assertTrue(
        other
            .run("j", handle.id())
            .output()
            .contains("ééada\njava.lang.AssertionError: no disk\n\tat "));
    assertEquals(
        Map.of("who", Optional.empty(), "depth", Optional.of("")), other.job("j").params());
    assertFalse(serving.isDone());
  }

  @Test
  void aStopInterruptsTheWorkAndTheRunnerCarriesOn() throws Exception {
    Runner runner = client.runner("j").ttl(LONG);
    var begun = new Semaphore(0);
    Future<Boolean> serving =
        serve(
            runner,
            run -> {
              run.progress(Double.NaN, "asleep");
              begun.release();
              Thread.sleep(LONG.toMillis());
            });
    for (int round = 0; round < 2; round++) {
      RunHandle handle = other.trigger("j").start();
      begun.acquire();
      assertThrows(HeldException.class, other.trigger("j")::start);
      eventually(() -> latest().progress().filter(shown -> shown.fraction().isEmpty()).isPresent());
      assertEquals(handle.id(), other.admin().stopRun("j", "enough").orElseThrow().id());
      assertFalse(handle.follow(text -> {}, progress -> {}).stoppedBy().isEmpty());
    }
    var inUse = assertThrows(RefusedException.class, () -> other.admin().deleteJob("j", ""));
    assertEquals("JOB_IN_USE", inUse.reason());
    runner.stop();
    assertTrue(serving.get());
    assertTrue(other.admin().deleteJob("j", "retired"));
  }

  @Test
  void anInterruptFailsTheRunAndEndsTheRunner() throws Exception {
    var begun = new CountDownLatch(1);
    Runner runner =
        client.runner("j").ttl(LONG).cron("0 0 1 1 *").timeZone(ZoneId.of("Europe/Paris"));
    Future<Boolean> serving =
        serve(
            runner,
            run -> {
              begun.countDown();
              Thread.sleep(LONG.toMillis());
            });
    RunHandle handle = other.trigger("j").start();
    begun.await();

    serving.cancel(true);

    assertEquals(Run.State.FAILED, handle.await().state());
    eventually(() -> other.job("j").runners().isEmpty());
    assertEquals("Europe/Paris", other.job("j").timeZone());
  }

  @Test
  void aCharacterThatIsSplitBetweenPiecesArrivesWhole() {
    List<String> pieces = new ArrayList<>();
    TextDecoder decoder = new TextDecoder(pieces::add);
    for (byte each : "a🙂".getBytes(UTF_8)) {
      decoder.accept(new byte[] {each}, false);
    }
    assertEquals(List.of("a", "🙂"), pieces);
  }
}
