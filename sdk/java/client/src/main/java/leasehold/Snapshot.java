package leasehold;

import java.util.List;

/** Every watched key that is not simply free. It replaces all that the watcher knew. */
public record Snapshot(long revision, List<LockState> locks) implements Update {
  public Snapshot {
    locks = List.copyOf(locks);
  }
}
