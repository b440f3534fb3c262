package leasehold.integration;

import static java.util.Objects.requireNonNull;

import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import leasehold.LeaseholdClient;
import org.springframework.integration.support.locks.LockRegistry;

/**
 * Gives re-entrant locks. It keeps nothing for a lock that is not held, so it needs no expiring.
 */
public final class LeaseholdLockRegistry implements LockRegistry {
  private final LeaseholdClient client;
  private final String prefix;
  private final Duration ttl;

  /** By key. */
  private final ThreadLocal<Map<String, LeaseholdLock.Entry>> held =
      ThreadLocal.withInitial(HashMap::new);

  /** A lock's key is the prefix and then its object's {@code toString()}. The TTL is 15 s. */
  public LeaseholdLockRegistry(LeaseholdClient client, String prefix) {
    this(client, prefix, Duration.ofSeconds(15));
  }

  public LeaseholdLockRegistry(LeaseholdClient client, String prefix, Duration ttl) {
    this.client = requireNonNull(client);
    this.prefix = requireNonNull(prefix);
    this.ttl = requireNonNull(ttl);
  }

  @Override
  public LeaseholdLock obtain(Object lockKey) {
    String key = prefix + requireNonNull(lockKey);
    return new LeaseholdLock(key, () -> client.lock(key).ttl(ttl), held);
  }
}
