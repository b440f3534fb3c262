package leasehold;

import java.util.ArrayList;
import java.util.List;

/** Interrupts the threads that work under a lease, but never one that has moved on. */
final class Interrupter {
  private final List<Thread> interrupted = new ArrayList<>(0);
  private boolean disarmed;

  Runnable ofThisThread() {
    Thread worker = Thread.currentThread();
    return () -> interrupt(worker);
  }

  /** Also takes back the calling thread's interrupt, since the release reports the loss. */
  synchronized void disarm() {
    disarmed = true;
    if (interrupted.removeIf(Thread.currentThread()::equals)) {
      Thread.interrupted();
    }
  }

  private synchronized void interrupt(Thread worker) {
    // An interrupt that is already set is the application's, and is not for the release to clear.
    if (!disarmed && !worker.isInterrupted()) {
      interrupted.add(worker);
      worker.interrupt();
    }
  }
}
