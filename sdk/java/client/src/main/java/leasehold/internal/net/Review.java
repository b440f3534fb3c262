package leasehold.internal.net;

import java.net.InetAddress;
import java.net.UnknownHostException;
import java.util.ArrayList;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.CompletableFuture;
import leasehold.internal.Background;
import leasehold.internal.Clock;

/**
 * Brings calls back to their first choice, after a failover or when a name's addresses change. It
 * moves only new calls, and only to a server that has just answered, so it costs no lease.
 */
final class Review {
  private static final double LOOKUP_PATIENCE = 0.25;

  private record Candidate(int index, InetAddress address, CompletableFuture<Boolean> answers) {}

  private final Service service;

  Review(Service service) {
    this.service = service;
  }

  void run() throws InterruptedException {
    int turn = service.turn();
    for (Candidate each : askThosePreferred(turn % service.servers.size())) {
      if (each.answers.join()) {
        service.moveBack(turn, each.index, each.address);
        return;
      }
    }
  }

  /** The best first. After a failure it also asks the other addresses of the endpoint in use. */
  private List<Candidate> askThosePreferred(int current) throws InterruptedException {
    List<Candidate> asked = new ArrayList<>();
    for (int index = 0; index <= current; index++) {
      for (InetAddress address : ranked(service.servers.get(index))) {
        if (service.hasSettledOn(index, address)) {
          return asked;
        }
        asked.add(ask(index, address));
      }
    }
    return asked;
  }

  private List<InetAddress> ranked(Server server) throws InterruptedException {
    try {
      double until = Clock.now() + LOOKUP_PATIENCE;
      return service.affinity.rank(server.name.addresses(until, LOOKUP_PATIENCE));
    } catch (UnknownHostException e) {
      return List.of();
    }
  }

  private Candidate ask(int index, InetAddress address) {
    // A negative turn is never the present one, so a failure moves no other call.
    Route route = new Route(index - service.servers.size(), Optional.of(address), true);
    var answers = new CompletableFuture<Boolean>();
    Background.run(
        () -> {
          try {
            answers.complete(new Attempt(service, route).probe("-") == null);
          } finally {
            answers.complete(false);
          }
        });
    return new Candidate(index, address, answers);
  }
}
