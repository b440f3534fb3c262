package leasehold;

import static leasehold.internal.Log.LOG;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import java.util.List;
import java.util.Optional;
import java.util.UUID;
import java.util.concurrent.CompletableFuture;
import java.util.function.BooleanSupplier;
import leasehold.internal.Clock;
import leasehold.internal.Interrupts;
import leasehold.internal.Wire;
import leasehold.internal.lease.Acquisition;
import leasehold.internal.lease.Ask;
import leasehold.internal.lease.Attendance;
import leasehold.internal.lease.Hold;
import leasehold.internal.lease.Keeper;
import leasehold.internal.lease.RunReporter;
import leasehold.internal.net.Attempt;
import leasehold.internal.net.Retry;
import leasehold.internal.net.Service;

/** Asks for a job's runs, and sees each through to the end of its work. */
final class RunnerLoop {
  private final Keeper keeper;
  private final Service service;
  private final Ask ask;
  private final String job;
  private final Work<RunContext, ?> work;
  private final RunnerLog log;
  private final String runnerId = UUID.randomUUID().toString();

  /** Kept until a run comes, so that a repeated call collects the same run. */
  private String leaseId = UUID.randomUUID().toString();

  RunnerLoop(Keeper keeper, Ask ask, Work<RunContext, ?> work) {
    this.keeper = keeper;
    this.ask = ask;
    this.work = work;
    service = keeper.service;
    job = ask.keys().get(0);
    log = new RunnerLog(job, ask.terms());
  }

  void serve(BooleanSupplier isStopped) throws InterruptedException {
    Retry retry = new Retry(service).endless();
    try {
      while (!isStopped.getAsBoolean()) {
        Attempt attempt = new Attempt(service);
        try {
          next(attempt, isStopped);
          retry.reset();
        } catch (LeaseLostException e) {
          // A run granted to an earlier call ended before it was collected.
          leaseId = UUID.randomUUID().toString();
        } catch (UnavailableException | LimitReachedException e) {
          log.failed(e);
          retry.pause(e);
        } catch (LeaseholdException e) {
          // What the service once accepted is refused only by a slip or a rollback there.
          if (!log.wasAnswered()) {
            throw e;
          }
          log.failed(e);
          service.moveOn(attempt.turn());
          Clock.sleep(1);
        }
      }
    } finally {
      leave();
    }
  }

  private void next(Attempt attempt, BooleanSupplier isStopped) throws InterruptedException {
    JsonObject request = ask.request(leaseId).add("runnerId", runnerId);
    JsonObject answer = attempt.call("Job/NextRun", request, Attempt.LONGEST_POLL);
    log.answered(answer);
    if (answer.get("lease") != null && !isStopped.getAsBoolean()) {
      Hold hold = new Acquisition(keeper, ask, 0).collect(leaseId, attempt.started, answer).get(0);
      leaseId = UUID.randomUUID().toString();
      runToTheEnd(hold, new Run(Wire.object(answer, "run")));
    }
  }

  /** The work has its own thread, so that a loss's interrupt is never taken for the caller's. */
  private void runToTheEnd(Hold hold, Run run) throws InterruptedException {
    var ended = new CompletableFuture<Boolean>();
    Runnable task =
        () -> {
          try {
            perform(hold, run);
          } catch (Exception e) {
            LOG.error("a run of the job '{}' failed", job, e);
          } finally {
            ended.complete(true);
          }
        };
    Thread worker = new Thread(task, "leasehold-job-" + job);
    worker.setDaemon(true);
    try {
      Attendance.start(service, hold);
      worker.start();
    } catch (OutOfMemoryError noThread) {
      keeper.giveBack(List.of(hold));
      throw noThread;
    }
    try {
      worker.join();
    } catch (InterruptedException e) {
      worker.interrupt();
      ended.join();
      throw e;
    }
  }

  private void perform(Hold hold, Run run) throws Exception {
    Lease lease = new Lease(keeper, List.of(hold), false);
    Optional<String> missing = missingArgument(run);
    if (missing.isPresent()) {
      String why =
          "the run came without the argument " + missing.get() + ": a server is older than 0.1.2";
      LOG.error("a run of the job '{}' failed: {}", job, why);
      lease.release(Outcome.FAILED, why);
      return;
    }
    RunReporter reporter = new RunReporter(service, hold, Wire.flag(ask.terms(), "keepOutput"));
    RunContext context = new RunContext(lease, run, reporter);
    lease.run(
        unused -> {
          reporter.start();
          try {
            work.run(context);
          } catch (Exception | Error e) {
            e.printStackTrace(context.output());
            throw e;
          } finally {
            reporter.finish();
          }
        });
  }

  private Optional<String> missingArgument(Run run) {
    return Wire.objects(ask.terms(), "parameters").stream()
        .map(parameter -> Wire.text(parameter, "name"))
        .filter(name -> !run.args().containsKey(name))
        .findFirst();
  }

  private void leave() {
    JsonObject request = Json.object().add("job", job).add("runnerId", runnerId);
    try {
      // One round of the servers is enough, since the runner is soon forgotten anyway.
      Interrupts.despite(() -> service.call("Job/LeaveJob", request, new Retry(service).until(0)));
    } catch (LeaseholdException e) {
      LOG.debug("the runner of '{}' could not take its leave: {}", job, e.getMessage());
    }
    // A run that was on its way here goes to another runner.
    keeper.withdraw(ask.keys(), leaseId);
  }
}
