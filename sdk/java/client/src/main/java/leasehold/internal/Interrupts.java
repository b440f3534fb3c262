package leasehold.internal;

import leasehold.LeaseholdException;
import leasehold.UnavailableException;

/** For short calls, whose signatures have no {@link InterruptedException}. */
public final class Interrupts {
  /** A call that an interrupt ends. */
  public interface Call<T> {
    T call() throws InterruptedException;
  }

  private Interrupts() {}

  /** An interrupt fails the call, and stays set. */
  public static <T> T unchecked(Call<T> call) {
    try {
      return call.call();
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
      throw new LeaseholdException("the call was interrupted", e);
    }
  }

  /** For clean-up, which must also work on a thread that has been interrupted before it. */
  public static void despite(Background.Task cleanUp) {
    boolean interrupted = Thread.interrupted();
    try {
      cleanUp.run();
    } catch (InterruptedException e) {
      interrupted = true;
      throw new UnavailableException("the call was interrupted before its answer came", e);
    } finally {
      if (interrupted) {
        Thread.currentThread().interrupt();
      }
    }
  }
}
