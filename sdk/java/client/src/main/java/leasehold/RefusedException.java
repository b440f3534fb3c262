package leasehold;

/** A refusal that has no class of its own. */
public final class RefusedException extends LeaseholdException {
  private static final long serialVersionUID = 1;

  private final String reason;

  public RefusedException(String message, String reason) {
    super(message, null);
    this.reason = reason;
  }

  /**
   * The API's reason, such as {@code NO_RUNNER}, {@code NO_SUCH_JOB}, {@code NO_SUCH_RUN}, {@code
   * JOB_IN_USE} or {@code HISTORY_INCOMPLETE}. It is empty if the answer was not Leasehold's.
   */
  public String reason() {
    return reason;
  }
}
