package leasehold;

/** What a {@link Watch} gives. */
public sealed interface Update permits Snapshot, Event {
  /** Where a later watch can start from. */
  long revision();
}
