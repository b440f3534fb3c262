package leasehold.internal.net;

import com.eclipsesource.json.JsonObject;
import java.net.InetAddress;
import java.util.List;
import java.util.Optional;
import java.util.Set;
import leasehold.LeaseLostException;
import leasehold.LeaseholdException;
import leasehold.LimitReachedException;
import leasehold.UnavailableException;
import leasehold.internal.Background;
import leasehold.internal.Clock;

/** A client's servers. Calls move to the next when theirs fails, and reviews bring them back. */
public final class Service {
  private static final double BETWEEN_REVIEWS = 5;

  public final String namespace;
  public final double timeout;

  /** Apart from the next, so that no release queues behind those who wait for it. */
  public final Gate acquisitions = new Gate();

  public final Gate shortCalls = new Gate();
  final List<Server> servers;
  final ApiKey apiKey;
  final Affinity affinity;
  final LongCalls longCalls = new LongCalls(this);

  /** Counts the moves. Its remainder is the index of the server in use. */
  private int turn;

  /**
   * Set from a failure until a review finds a server that answers. Meanwhile calls do not name
   * their namespace, since a proxy would send them all to the server that failed.
   */
  private boolean hasFailed;

  private double reviewAt = Clock.now() + BETWEEN_REVIEWS;
  private volatile boolean closed;

  public Service(String endpoints, String namespace, double timeout, ApiKey apiKey, Tls tls) {
    this.namespace = namespace;
    this.timeout = timeout;
    this.apiKey = apiKey;
    affinity = new Affinity(namespace);
    servers =
        Endpoint.parseAll(endpoints, tls.isSet()).stream()
            .map(endpoint -> new Server(endpoint, tls, affinity))
            .toList();
  }

  /** Makes a call that is safe to repeat, with failover and retries. */
  public JsonObject call(String method, JsonObject request) throws InterruptedException {
    checkOpen();
    Runnable leaveGate = shortCalls.enter(Clock.NEVER);
    try {
      return call(method, request, new Retry(this));
    } finally {
      leaveGate.run();
    }
  }

  /** Unlike the other calls it works after {@link #close}, so that leases can still be released. */
  public JsonObject call(String method, JsonObject request, Retry retry)
      throws InterruptedException {
    while (true) {
      try {
        return new Attempt(this).call(method, request, retry.attemptTimeout());
      } catch (LeaseholdException e) {
        retry.pause(e);
      }
    }
  }

  /** As {@code call}, but never says that nothing changed while an earlier attempt is in doubt. */
  public JsonObject change(String method, JsonObject request, boolean repeatable)
      throws InterruptedException {
    checkOpen();
    Retry retry = new Retry(this);
    boolean inDoubt = false;
    try {
      while (true) {
        Attempt attempt = new Attempt(this);
        try {
          return attempt.call(method, request, retry.attemptTimeout());
        } catch (LeaseholdException e) {
          inDoubt |= attempt.wasSent() && e instanceof UnavailableException;
          if (inDoubt && !repeatable) {
            throw e;
          }
          retry.pause(e);
        }
      }
    } catch (LeaseLostException | LimitReachedException e) {
      String doubt = "an attempt got no answer and may have taken effect; its repeat was refused: ";
      throw inDoubt ? new UnavailableException(doubt + e.getMessage(), e) : e;
    }
  }

  public void checkOpen() {
    if (closed) {
      throw new IllegalStateException("the client is closed");
    }
  }

  /** Ends waits and watches, and keeps no connection open from now on. */
  public synchronized void close() {
    closed = true;
    longCalls.cancelAll();
    servers.forEach(Server::disconnect);
  }

  public boolean isClosed() {
    return closed;
  }

  public synchronized int turn() {
    return turn;
  }

  /** Leaves the server of that turn. Only the first of the calls that fail together acts. */
  public synchronized void moveOn(int failedTurn) {
    if (turn == failedTurn) {
      turn++;
      hasFailed = true;
      reviewAt = Clock.now() + BETWEEN_REVIEWS;
      // Its connections may be dead though open, and its name may have a healthier address.
      server(failedTurn).name.demote();
      server(failedTurn).disconnect();
    }
  }

  /** How many moves it takes to have tried every address of every endpoint. */
  public int round() {
    return servers.size() * servers.stream().mapToInt(each -> each.name.count()).max().orElse(1);
  }

  Server server(int turn) {
    return servers.get(Math.floorMod(turn, servers.size()));
  }

  /** The route of a new call. Only calls start reviews, so an idle client makes none. */
  synchronized Route route(int skipped) {
    if (reviewAt <= Clock.now() && !closed) {
      reviewAt = Clock.now() + BETWEEN_REVIEWS;
      Background.run(new Review(this)::run);
    }
    return new Route(turn + skipped, Optional.empty(), !hasFailed);
  }

  /** Whether calls go to that address, and none has failed since. */
  synchronized boolean hasSettledOn(int index, InetAddress address) {
    return !hasFailed && isUsing(index, address);
  }

  /** Sends later calls to that address, unless one has failed since {@code reviewedTurn}. */
  synchronized void moveBack(int reviewedTurn, int index, InetAddress address) {
    if (turn == reviewedTurn) {
      hasFailed = false;
      if (!isUsing(index, address)) {
        servers.get(index).name.prefer(address);
        servers.get(index).disconnect();
        server(turn).disconnect();
        turn += 1 + Math.floorMod(index - turn - 1, servers.size());
      }
    }
  }

  private boolean isUsing(int index, InetAddress address) {
    return turn % servers.size() == index && server(turn).pool.reached.equals(Set.of(address));
  }
}
