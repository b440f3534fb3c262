package leasehold.internal;

import static java.util.concurrent.TimeUnit.NANOSECONDS;
import static leasehold.internal.Log.LOG;

import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.ScheduledThreadPoolExecutor;
import java.util.concurrent.TimeUnit;

/**
 * The client's own threads. They are daemons and end when idle. No pool of the application's is
 * used, so none can hold up a renewal.
 */
public final class Background {
  private static final ExecutorService WORKERS =
      Executors.newCachedThreadPool(task -> thread("leasehold-worker", task));
  private static final ScheduledThreadPoolExecutor TIMER =
      new ScheduledThreadPoolExecutor(1, task -> thread("leasehold-timer", task));

  static {
    TIMER.setRemoveOnCancelPolicy(true);
    TIMER.setKeepAliveTime(1, TimeUnit.MINUTES);
    TIMER.allowCoreThreadTimeOut(true);
  }

  /** Work that may block. An interrupt cancels it. */
  public interface Task {
    void run() throws InterruptedException;
  }

  private Background() {}

  public static void run(Task task) {
    WORKERS.execute(() -> logFailure(task));
  }

  /** As {@link #run}, for a task that the caller may cancel. */
  public static Future<?> start(Task task) {
    return WORKERS.submit(() -> logFailure(task));
  }

  /** Runs the task on the one timer thread, so it must neither block nor log. */
  public static Future<?> at(double time, Runnable task) {
    return TIMER.schedule(task, Clock.nanosUntil(time), NANOSECONDS);
  }

  /** As {@link #at}, for a task that is never cancelled. */
  @SuppressWarnings("FutureReturnValueIgnored")
  public static void later(double time, Runnable task) {
    at(time, task);
  }

  /** A daemon that keeps neither the thread locals nor the class loader of its creator alive. */
  public static Thread thread(String name, Runnable task) {
    Thread thread = new Thread(null, task, name, 0, false);
    thread.setDaemon(true);
    thread.setContextClassLoader(Background.class.getClassLoader());
    return thread;
  }

  private static void logFailure(Task task) {
    try {
      task.run();
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    } catch (RuntimeException e) {
      LOG.error("a background task failed", e);
    }
  }
}
