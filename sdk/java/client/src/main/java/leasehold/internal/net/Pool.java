package leasehold.internal.net;

import java.net.InetAddress;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.HashMap;
import java.util.Map;
import java.util.Optional;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import leasehold.internal.Clock;
import org.jspecify.annotations.Nullable;

/** The idle connections to one endpoint. */
final class Pool {
  private static final int MOST_IDLE = 32;

  /** A firewall may forget an idle connection without telling either end. */
  private static final double LONGEST_IDLE = 60;

  /** Where its connections lead, but for those that were made to a given address. */
  final Set<InetAddress> reached = ConcurrentHashMap.newKeySet();

  private final Map<Optional<InetAddress>, Deque<Connection>> idle = new HashMap<>();
  private boolean closed;

  /** A connection that was put back under that address, or under none. */
  @Nullable Connection take(Optional<InetAddress> address) {
    for (Connection connection; (connection = poll(address)) != null; connection.close()) {
      if (Clock.now() - connection.idleSince < LONGEST_IDLE && connection.isQuiet()) {
        return connection;
      }
    }
    return null;
  }

  synchronized void put(Optional<InetAddress> address, Connection connection) {
    Deque<Connection> free = idle.computeIfAbsent(address, unused -> new ArrayDeque<>());
    if (closed || free.size() >= MOST_IDLE) {
      connection.close();
    } else {
      connection.idleSince = Clock.now();
      free.push(connection);
    }
  }

  /** Connections that are in use are closed when they come back. */
  synchronized void close() {
    closed = true;
    idle.values().forEach(free -> free.forEach(Connection::close));
    idle.clear();
  }

  private synchronized @Nullable Connection poll(Optional<InetAddress> address) {
    Deque<Connection> free = idle.get(address);
    return free == null ? null : free.poll();
  }
}
