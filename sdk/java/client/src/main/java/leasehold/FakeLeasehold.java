package leasehold;

import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CopyOnWriteArrayList;
import leasehold.internal.fake.FakeListener;
import leasehold.internal.fake.FakeLocks;

/**
 * A double for unit tests, which needs neither the server nor Postgres. Its clients are real ones.
 *
 * <p>It has locks with all their options, claims, elections, {@code get} and {@code check}. Waiters
 * are served in no order, and marks are never forgotten. For the rest, use a {@link DevServer}.
 */
public final class FakeLeasehold implements AutoCloseable {
  private final FakeLocks locks = new FakeLocks();
  private final FakeListener listener = new FakeListener(locks);
  private final List<LeaseholdClient> clients = new CopyOnWriteArrayList<>();

  /** A new client, which is closed with the double. It reports an outage after 2 s. */
  public LeaseholdClient client() {
    LeaseholdClient client =
        new ClientBuilder(Map.of())
            .endpoint(listener.endpoint())
            .timeout(Duration.ofSeconds(2))
            .connect();
    clients.add(client);
    return client;
  }

  /** Ends the key's leases, whose holders know it when this returns. */
  public void lose(String key) {
    clients.forEach(client -> client.keeper.lose(key));
    locks.free(key);
  }

  /** Begins or ends an outage, in which every call fails. */
  public void setOutage(boolean isDown) {
    locks.setOutage(isDown);
  }

  @Override
  public void close() {
    locks.setOutage(false);
    clients.forEach(LeaseholdClient::close);
    listener.close();
  }
}
