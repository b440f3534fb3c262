package leasehold;

/** An operator disabled the key. */
public final class DisabledException extends LeaseholdException {
  private static final long serialVersionUID = 1;

  public DisabledException(String message) {
    super(message, null);
  }
}
