package leasehold;

import java.util.Optional;

/** Who leads now, and then each change. One thread reads it, and any may close it. */
public final class LeaderWatch implements AutoCloseable {
  private final Watch watch;

  /** The last leader's token: 0 for nobody, and -1 before the first answer. */
  private long token = -1;

  LeaderWatch(Watch watch) {
    this.watch = watch;
  }

  /** Waits for the next change. It is empty while nobody leads. */
  public Optional<Holder> next() throws InterruptedException {
    while (true) {
      Update update = watch.next();
      Optional<Holder> leader;
      if (update instanceof Snapshot snapshot) {
        leader = snapshot.locks().stream().findAny().flatMap(LockState::leader);
      } else {
        Optional<Holder> holder = ((Event) update).holder();
        leader = holder.filter(each -> each.state() == Holder.State.HELD);
        if (leader.isEmpty() && holder.filter(each -> each.token() == token).isEmpty()) {
          continue;
        }
      }
      long known = token;
      token = leader.map(Holder::token).orElse(0L);
      if (token != known) {
        return leader;
      }
    }
  }

  @Override
  public void close() {
    watch.close();
  }
}
