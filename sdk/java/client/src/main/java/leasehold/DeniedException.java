package leasehold;

/** The service, or a proxy before it, does not accept the caller for this call. */
public final class DeniedException extends LeaseholdException {
  private static final long serialVersionUID = 1;

  public DeniedException(String message) {
    super(message, null);
  }
}
