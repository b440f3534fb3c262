package leasehold;

import com.eclipsesource.json.JsonObject;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.Deque;
import java.util.List;
import leasehold.internal.Wire;
import leasehold.internal.net.Attempt;
import leasehold.internal.net.Retry;
import leasehold.internal.net.Service;
import org.jspecify.annotations.Nullable;

/**
 * A snapshot and then every event, in order and once. Once started, it outlasts any outage. One
 * thread reads it, and any may close it.
 */
public final class Watch implements AutoCloseable {
  private final Service service;
  private final JsonObject target;
  private final Retry retry;
  private final Deque<Update> ready = new ArrayDeque<>();
  private final List<LockState> parts = new ArrayList<>();
  private long after;
  private @Nullable Attempt stream;
  private boolean closed;

  Watch(Service service, JsonObject target) {
    this.service = service;
    this.target = target;
    retry = new Retry(service).patient();
  }

  /** Starts after that revision, with no snapshot if the history goes back so far. */
  public Watch after(long revision) {
    after = revision;
    return this;
  }

  /**
   * Waits for the next update. The first call starts the watch.
   *
   * @throws IllegalStateException if the watch or its client is closed
   */
  public Update next() throws InterruptedException {
    while (ready.isEmpty()) {
      JsonObject request = new JsonObject(target).add("afterRevision", after);
      try {
        read(stream().next("Lock/Watch", request));
      } catch (LeaseholdException e) {
        hangUp();
        retry.pause(e);
      } catch (InterruptedException | RuntimeException e) {
        hangUp();
        throw e;
      }
    }
    return ready.remove();
  }

  @Override
  public synchronized void close() {
    closed = true;
    if (stream != null) {
      stream.cancel();
    }
  }

  private void read(JsonObject message) {
    retry.endless().reset();
    long revision = Wire.number(message, "revision");
    if (message.get("snapshot") instanceof JsonObject part) {
      Wire.objects(part, "locks").forEach(lock -> parts.add(new LockState(lock)));
      // A watch that breaks off within a snapshot needs a whole new one.
      after = 0;
      if (Wire.flag(part, "complete")) {
        ready.add(new Snapshot(revision, parts));
        parts.clear();
      }
    }
    Wire.objects(message, "events").forEach(event -> ready.add(new Event(event)));
    after = revision == 0 ? after : revision;
  }

  private synchronized Attempt stream() {
    service.checkOpen();
    if (closed) {
      throw new IllegalStateException("the watch is closed");
    }
    if (stream == null) {
      stream = new Attempt(service);
    }
    return stream;
  }

  private synchronized void hangUp() {
    if (stream != null) {
      stream.close();
    }
    stream = null;
    parts.clear();
  }
}
