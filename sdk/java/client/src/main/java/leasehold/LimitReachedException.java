package leasehold;

/** The service is at one of its limits. */
public final class LimitReachedException extends LeaseholdException {
  private static final long serialVersionUID = 1;

  public LimitReachedException(String message) {
    super(message, null);
  }
}
