package leasehold;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.PrintStream;
import leasehold.internal.lease.RunReporter;

/** What the work of a job is given in each run. */
public final class RunContext {
  private final Lease lease;
  private final Run run;
  private final RunReporter reporter;
  private final PrintStream output;

  RunContext(Lease lease, Run run, RunReporter reporter) {
    this.lease = lease;
    this.run = run;
    this.reporter = reporter;
    output = new PrintStream(reporter, false, UTF_8);
  }

  /** The run's lease, which the runner releases when the work has ended. */
  public Lease lease() {
    return lease;
  }

  /** The run as it was at its start, with its arguments and its attempt. */
  public Run run() {
    return run;
  }

  /** The argument for a parameter that the runner declared. */
  public String arg(String name) {
    String value = run.args().get(name);
    if (value == null) {
      throw new InvalidException("the runner declares no parameter '" + name + "'");
    }
    return value;
  }

  /** Where to write what {@link Runner#keepOutput} keeps. Writing never blocks or fails. */
  public PrintStream output() {
    return output;
  }

  /** Says how far the run has come: from 0 to 1, or NaN if unknown. It never blocks or fails. */
  public void progress(double fraction, String message) {
    reporter.progress(fraction, message);
  }
}
