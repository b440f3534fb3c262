package leasehold;

import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import leasehold.internal.Interrupts;
import leasehold.internal.Wire;
import leasehold.internal.lease.Acquisition;
import leasehold.internal.lease.Ask;
import leasehold.internal.lease.Hold;
import leasehold.internal.lease.Keeper;

/** A claim of whichever keys are free, for sharing out items of work. */
public final class ClaimRequest extends Terms<ClaimRequest> {
  private final List<String> keys;
  private int count = Integer.MAX_VALUE;

  ClaimRequest(Keeper keeper, String owner, List<String> keys) {
    super(keeper, owner);
    this.keys = keys;
  }

  /** The most keys to take: by default, all that are free. */
  public ClaimRequest count(int count) {
    this.count = atLeastOne("count", count);
    return this;
  }

  /** Passes over the keys whose work with this mark has succeeded. */
  public ClaimRequest once(String mark) {
    return setText("once", mark);
  }

  /** How long the mark stays done: by default, until an operator forgets it. */
  public ClaimRequest remember(Duration remember) {
    return set("remember", remember);
  }

  /** Takes free keys in the order given, and never waits. Close every lease that it returns. */
  public List<Lease> acquire() {
    List<Hold> taken = new ArrayList<>();
    try {
      for (List<String> batch : Wire.batches(keys)) {
        if (taken.size() < count) {
          Ask ask = ask("Lock/Claim", batch);
          ask.terms().add("count", Math.min(count - taken.size(), batch.size()));
          taken.addAll(Interrupts.unchecked(new Acquisition(keeper, ask, 0)::take));
        }
      }
    } catch (RuntimeException e) {
      keeper.giveBack(taken);
      throw e;
    }
    return taken.stream().map(hold -> lease(List.of(hold))).toList();
  }
}
