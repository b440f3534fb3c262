package leasehold.shedlock;

import static java.util.Objects.requireNonNull;
import static leasehold.internal.Log.LOG;

import java.time.Duration;
import java.util.Collections;
import java.util.Deque;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.ConcurrentLinkedDeque;
import leasehold.DisabledException;
import leasehold.Lease;
import leasehold.LeaseLostException;
import leasehold.LeaseholdClient;
import leasehold.LeaseholdException;
import net.javacrumbs.shedlock.core.ExtensibleLockProvider;
import net.javacrumbs.shedlock.core.LockConfiguration;
import net.javacrumbs.shedlock.core.SimpleLock;
import net.javacrumbs.shedlock.support.LockException;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * Takes the lock's name as the key. The lease is renewed until {@code lockAtMostFor}, however long
 * that is, so a dead holder's key is free after one short TTL.
 */
public final class LeaseholdLockProvider implements ExtensibleLockProvider {
  static final Duration DEFAULT_TTL = Duration.ofSeconds(10);

  /** A shorter TTL would leave no time for a renewal, if the lock is extended. */
  private static final Duration SHORTEST_TTL = Duration.ofSeconds(1);

  private static final Logger LOG = LoggerFactory.getLogger(LeaseholdLockProvider.class);

  /** The leases of this thread's tasks, the innermost first. Any thread may unlock one. */
  private static final ThreadLocal<Deque<Lease>> ACTIVE =
      ThreadLocal.withInitial(ConcurrentLinkedDeque::new);

  private final LeaseholdClient client;
  private final Duration ttl;

  /** With a TTL of 10 s. */
  public LeaseholdLockProvider(LeaseholdClient client) {
    this(client, DEFAULT_TTL);
  }

  public LeaseholdLockProvider(LeaseholdClient client, Duration ttl) {
    if (ttl.compareTo(SHORTEST_TTL) < 0) {
      throw new IllegalArgumentException("the TTL must be at least 1 s; it is " + ttl);
    }
    this.client = requireNonNull(client);
    this.ttl = ttl;
  }

  /**
   * The lease of the task that this thread runs, for its token and its {@code check()}.
   *
   * @throws IllegalStateException if the thread holds no lock of a {@code LeaseholdLockProvider}
   */
  public static Lease currentLease() {
    Lease lease = ACTIVE.get().peek();
    if (lease == null) {
      throw new IllegalStateException("this thread runs no task under a lock of Leasehold's");
    }
    return lease;
  }

  /**
   * Is empty only if another holds the key, or an operator has disabled it.
   *
   * @throws LockException in an outage, and for any other refusal
   */
  @Override
  public Optional<SimpleLock> lock(LockConfiguration configuration) {
    String name = configuration.getName();
    Duration atMost = configuration.getLockAtMostFor();
    Duration atLeast = configuration.getLockAtLeastFor();
    if (atMost.isZero()) {
      throw new LockException("lockAtMostFor is zero, so no task can run under '" + name + "'");
    }
    try {
      // The service keeps minHold even if this process dies. Its maxHold could not be extended.
      return client
          .lock(name)
          .ttl(ttlFor(atMost))
          .minHold(atLeast)
          .tryAcquire()
          .map(lease -> hold(lease, atMost));
    } catch (DisabledException e) {
      LOG.warn("skipping '{}': {}", name, e.getMessage());
      return Optional.empty();
    } catch (LeaseholdException e) {
      throw new LockException("cannot lock '" + name + "': " + e.getMessage(), e);
    }
  }

  private static SimpleLock hold(Lease lease, Duration atMost) {
    try {
      lease.limitHold(atMost);
    } catch (LeaseLostException e) {
      // This frees the key, and throws the same loss.
      lease.close();
      throw e;
    }
    Deque<Lease> active = ACTIVE.get();
    active.push(lease);
    return new LeaseLock(lease, active, Duration.ZERO);
  }

  /** A holder that dies must not keep the key for longer than ShedLock's own would. */
  private Duration ttlFor(Duration atMost) {
    return Collections.min(List.of(ttl, Collections.max(List.of(atMost, SHORTEST_TTL))));
  }
}
