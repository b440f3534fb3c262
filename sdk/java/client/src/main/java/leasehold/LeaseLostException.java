package leasehold;

/** The lease is no longer yours, so stop the work. It never comes back. */
public final class LeaseLostException extends LeaseholdException {
  private static final long serialVersionUID = 1;

  public LeaseLostException(String message) {
    super(message, null);
  }
}
