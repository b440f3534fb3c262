package leasehold.integration;

import static java.util.Objects.requireNonNull;

import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.TimeoutException;
import leasehold.LeaseholdClient;
import org.springframework.integration.support.locks.LockRegistry;
import org.springframework.integration.util.CheckedCallable;
import org.springframework.integration.util.CheckedRunnable;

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

  // Spring Integration 7 gives LockRegistry a type parameter, which a class that also runs on 6
  // cannot name. Inherited from the raw type, these methods would lose their own generics.

  @Override
  public <E extends Throwable> void executeLocked(Object lockKey, CheckedRunnable<E> work)
      throws E, InterruptedException {
    LockRegistry.super.executeLocked(lockKey, work);
  }

  @Override
  public <E extends Throwable> void executeLocked(
      Object lockKey, Duration wait, CheckedRunnable<E> work)
      throws E, InterruptedException, TimeoutException {
    LockRegistry.super.executeLocked(lockKey, wait, work);
  }

  @Override
  public <T, E extends Throwable> T executeLocked(Object lockKey, CheckedCallable<T, E> work)
      throws E, InterruptedException {
    return LockRegistry.super.executeLocked(lockKey, work);
  }

  @Override
  public <T, E extends Throwable> T executeLocked(
      Object lockKey, Duration wait, CheckedCallable<T, E> work)
      throws E, InterruptedException, TimeoutException {
    return LockRegistry.super.executeLocked(lockKey, wait, work);
  }
}
