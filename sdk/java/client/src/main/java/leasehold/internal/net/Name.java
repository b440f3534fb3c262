package leasehold.internal.net;

import java.net.InetAddress;
import java.net.UnknownHostException;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Future;
import leasehold.internal.Background;
import leasehold.internal.Clock;

/** A server's name, and its last known addresses in the order in which to try them. */
final class Name {
  private final String host;
  private final Affinity affinity;
  private final Resolver resolver;
  private final boolean isAddress;
  private volatile List<InetAddress> known = List.of();
  private volatile String failure = "no answer in time";
  private Future<?> lookup = CompletableFuture.completedFuture(true);
  private double lookupStarted;

  Name(String host, Affinity affinity) {
    this.host = host;
    this.affinity = affinity;
    resolver = new Resolver(host);
    isAddress = host.contains(":") || host.matches("[\\d.]+");
  }

  /** How many addresses it stands for. */
  int count() {
    return Math.max(1, known.size());
  }

  /** Puts the address in use behind the others. */
  synchronized void demote() {
    known = rotated(known, 1);
  }

  synchronized void demote(InetAddress failed) {
    if (known.indexOf(failed) == 0) {
      demote();
    }
  }

  /** Puts those that rank above this address behind the others. */
  synchronized void prefer(InetAddress address) {
    List<InetAddress> ranked = affinity.rank(known);
    known = rotated(ranked, Math.max(0, ranked.indexOf(address)));
  }

  /**
   * An outage of DNS must not cost a lease, so a lookup that fails, or takes longer than {@code
   * patience}, gives the last known addresses. It goes on, and a later call uses its answer.
   */
  List<InetAddress> addresses(double until, double patience)
      throws UnknownHostException, InterruptedException {
    if (isAddress) {
      return List.of(InetAddress.getByName(host));
    }
    Future<?> awaited;
    double end;
    synchronized (this) {
      if (lookup.isDone()) {
        lookupStarted = Clock.now();
        lookup = Background.start(this::lookUp);
      }
      awaited = lookup;
      end = known.isEmpty() ? until : Math.min(until, lookupStarted + patience);
    }
    Clock.await(awaited, end);
    if (known.isEmpty()) {
      throw new UnknownHostException("the DNS lookup of " + host + " failed: " + failure);
    }
    return known;
  }

  private void lookUp() {
    try {
      Set<InetAddress> found = Set.copyOf(List.of(resolver.lookUp()));
      synchronized (this) {
        // The order in hand has the addresses that failed last.
        if (!found.equals(Set.copyOf(known))) {
          known = affinity.rank(found);
        }
      }
    } catch (UnknownHostException e) {
      failure = String.valueOf(e.getMessage());
    }
  }

  private static List<InetAddress> rotated(List<InetAddress> addresses, int first) {
    List<InetAddress> rotated = new ArrayList<>(addresses);
    Collections.rotate(rotated, -first);
    return rotated;
  }
}
