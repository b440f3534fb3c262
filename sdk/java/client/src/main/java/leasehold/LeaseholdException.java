package leasehold;

import org.jspecify.annotations.Nullable;

/** The base of every exception of this package. */
public class LeaseholdException extends RuntimeException {
  private static final long serialVersionUID = 1;

  public LeaseholdException(String message, @Nullable Throwable cause) {
    super(message, cause);
  }
}
