package leasehold.internal.lease;

import static java.util.concurrent.TimeUnit.NANOSECONDS;
import static leasehold.internal.Log.LOG;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import java.io.OutputStream;
import java.util.Arrays;
import java.util.Base64;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.Future;
import java.util.concurrent.atomic.AtomicReference;
import leasehold.LeaseholdException;
import leasehold.internal.Background;
import leasehold.internal.Clock;
import leasehold.internal.Wire;
import leasehold.internal.net.Retry;
import leasehold.internal.net.Service;
import org.jspecify.annotations.Nullable;

/** A run's output and progress, on their way to the service. */
public final class RunReporter extends OutputStream {
  /** The service keeps no more than this of an attempt, so nothing older need be sent. */
  private static final int KEPT = 64 << 10;

  /** The most that one call takes. */
  private static final int PIECE = 32 << 10;

  private static final int MAX_PROGRESS_BYTES = 200;
  private static final double SEND_EVERY = 0.5;

  /** The release matters more than the last of the output, so it waits no longer than this. */
  private static final double LAST_SEND = 5;

  private record Progress(double fraction, String message) {}

  private final Service service;
  private final Hold hold;

  /** A ring of the latest output. It is empty if none is kept. */
  private final byte[] ring;

  private final AtomicReference<@Nullable Progress> unsentProgress = new AtomicReference<>();
  private final CountDownLatch finishing = new CountDownLatch(1);
  private final CompletableFuture<Boolean> finished = new CompletableFuture<>();
  private long written;
  private long sent;

  public RunReporter(Service service, Hold hold, boolean keepsOutput) {
    this.service = service;
    this.hold = hold;
    ring = new byte[keepsOutput ? KEPT : 0];
  }

  public void start() {
    Background.run(this::keepSending);
  }

  /** Sends what is left. The service takes nothing after the release. */
  public void finish() {
    finishing.countDown();
    // A wait that an interrupt cannot cut short, since work that was stopped has output too.
    double patience = hold.loss() == null ? (hold.deadline() - Clock.now()) / 2 : LAST_SEND;
    double until = Clock.now() + Math.min(LAST_SEND, patience);
    Future<?> timer = Background.at(until, () -> finished.complete(false));
    finished.join();
    timer.cancel(false);
  }

  public void progress(double fraction, String message) {
    unsentProgress.set(new Progress(fraction, String.valueOf(message)));
  }

  @Override
  public void write(int oneByte) {
    write(new byte[] {(byte) oneByte}, 0, 1);
  }

  @Override
  public synchronized void write(byte[] bytes, int offset, int length) {
    for (int place = 0; place < length && ring.length > 0; place++) {
      ring[(int) (written++ % KEPT)] = bytes[offset + place];
    }
  }

  private void keepSending() throws InterruptedException {
    try {
      boolean isLast;
      do {
        isLast = finishing.await((long) (SEND_EVERY * 1e9), NANOSECONDS);
        sendOutput();
        sendProgress();
      } while (!isLast);
    } finally {
      finished.complete(true);
    }
  }

  /** Each piece says where it belongs, so a repeat does no harm. */
  private void sendOutput() throws InterruptedException {
    byte[] unsent = unsentOutput();
    for (int start = 0; start < unsent.length; start += PIECE) {
      byte[] piece = Arrays.copyOfRange(unsent, start, Math.min(start + PIECE, unsent.length));
      String data = Base64.getEncoder().encodeToString(piece);
      if (!send("Job/AppendOutput", hold.runRequest().add("offset", sent).add("data", data))) {
        return;
      }
      sent += piece.length;
    }
  }

  private synchronized byte[] unsentOutput() {
    sent = Math.max(sent, written - KEPT);
    byte[] unsent = new byte[(int) (written - sent)];
    for (int place = 0; place < unsent.length; place++) {
      unsent[place] = ring[(int) ((sent + place) % KEPT)];
    }
    return unsent;
  }

  private void sendProgress() throws InterruptedException {
    Progress latest = unsentProgress.get();
    if (latest == null) {
      return;
    }
    JsonObject progress =
        Json.object().add("message", Wire.fit(latest.message, MAX_PROGRESS_BYTES));
    if (!Double.isNaN(latest.fraction)) {
      progress.add("fraction", Math.min(Math.max(latest.fraction, 0), 1));
    }
    if (send("Job/ReportProgress", hold.runRequest().add("progress", progress))) {
      unsentProgress.compareAndSet(latest, null);
    }
  }

  /** Tries each server once. Returns whether one took it. */
  private boolean send(String method, JsonObject request) throws InterruptedException {
    try {
      service.call(method, request, new Retry(service).until(Clock.now() + SEND_EVERY));
      return true;
    } catch (LeaseholdException e) {
      LOG.debug("{} failed: {}", method, e.getMessage());
      return false;
    }
  }
}
