package leasehold;

/** Work under a lease, which is given the lease or its job's run. */
@FunctionalInterface
public interface Work<T, E extends Exception> {
  void run(T given) throws E;
}
