package leasehold;

import org.jspecify.annotations.Nullable;

/** Work under a lease that has a result. */
@FunctionalInterface
public interface Task<T extends @Nullable Object, E extends Exception> {
  T call(Lease lease) throws E;
}
