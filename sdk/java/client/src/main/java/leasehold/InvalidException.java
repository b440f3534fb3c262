package leasehold;

/** An argument or a setting is wrong. The message names it. */
public final class InvalidException extends LeaseholdException {
  private static final long serialVersionUID = 1;

  public InvalidException(String message) {
    super(message, null);
  }
}
