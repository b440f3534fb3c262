package leasehold;

import org.jspecify.annotations.Nullable;

/** No server gave an answer in time. The call may have taken effect. It never means busy. */
public final class UnavailableException extends LeaseholdException {
  private static final long serialVersionUID = 1;

  public UnavailableException(String message, @Nullable Throwable cause) {
    super(message, cause);
  }
}
