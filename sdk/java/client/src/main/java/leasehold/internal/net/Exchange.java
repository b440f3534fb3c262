package leasehold.internal.net;

import static leasehold.internal.Clock.NEVER;

import java.io.IOException;
import java.net.InetAddress;
import java.util.Iterator;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.Future;
import leasehold.internal.Background;
import org.jspecify.annotations.Nullable;

/** The connection of one call: getting it, timing it, and giving it back. */
final class Exchange {
  /** Time enough for a local name server, and little enough for a renewal. */
  private static final double LOOKUP_PATIENCE = 0.05;

  private final Server server;
  private final Pool pool;
  private final Optional<InetAddress> address;
  private @Nullable Connection connection;
  private @Nullable Future<?> alarm;
  private volatile @Nullable String abortedWhy;

  Exchange(Server server, Optional<InetAddress> address) {
    this.server = server;
    this.address = address;
    pool = server.pool;
  }

  /** With no address, it takes the first that accepts. */
  Connection connect(double until) throws IOException, InterruptedException {
    Connection idle = pool.take(address);
    if (idle != null) {
      abortAt(until);
      return own(idle);
    }
    List<InetAddress> addresses =
        address.isPresent()
            ? List.of(address.get())
            : server.name.addresses(until, LOOKUP_PATIENCE);
    abortAt(until);
    Connection fresh = dial(addresses);
    if (address.isEmpty()) {
      pool.reached.add(fresh.address);
    }
    if (server.endpoint.secure()) {
      fresh.secure(server.context(), server.endpoint);
    }
    return fresh;
  }

  /** Replaces the earlier time. */
  synchronized void abortAt(double time) {
    if (alarm != null) {
      alarm.cancel(false);
    }
    alarm = time == NEVER ? null : Background.at(time, () -> abort("no answer in time"));
  }

  /** Fails the call from another thread. */
  synchronized void abort(String why) {
    abortedWhy = why;
    close();
  }

  @Nullable String abortedWhy() {
    return abortedWhy;
  }

  /** Keeps the connection for another call. Its answer must have been read to the end. */
  synchronized void recycle() {
    if (connection != null) {
      pool.put(address, connection);
      connection = null;
    }
  }

  synchronized void close() {
    abortAt(NEVER);
    if (connection != null) {
      connection.close();
      connection = null;
    }
  }

  private Connection dial(List<InetAddress> addresses) throws IOException {
    for (Iterator<InetAddress> rest = addresses.iterator(); ; ) {
      Connection fresh = own(new Connection(rest.next()));
      try {
        fresh.open(server.endpoint.port());
        return fresh;
      } catch (IOException e) {
        if (!rest.hasNext() || abortedWhy != null || Thread.currentThread().isInterrupted()) {
          throw e;
        }
        server.name.demote(fresh.address);
      }
    }
  }

  private synchronized Connection own(Connection next) {
    if (connection != null) {
      connection.close();
    }
    connection = next;
    if (abortedWhy != null) {
      next.close();
    }
    return next;
  }
}
