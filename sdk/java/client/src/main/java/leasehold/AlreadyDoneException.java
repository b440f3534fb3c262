package leasehold;

/** The work with this {@code once} mark has been done. */
public final class AlreadyDoneException extends LeaseholdException {
  private static final long serialVersionUID = 1;

  public AlreadyDoneException(String message) {
    super(message, null);
  }
}
