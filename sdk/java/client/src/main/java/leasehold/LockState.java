package leasehold;

import com.eclipsesource.json.JsonObject;
import java.util.List;
import java.util.Optional;
import leasehold.internal.Wire;

/** A key, and who holds and awaits it. */
public final class LockState extends View {

  LockState(JsonObject json) {
    super(json);
  }

  public String key() {
    return Wire.text(json, "key");
  }

  public List<Holder> holders() {
    return Wire.objects(json, "holders").stream().map(Holder::new).toList();
  }

  /**
   * The first holder whose lease is live. A revoked one still blocks the key, but does not lead.
   */
  public Optional<Holder> leader() {
    return holders().stream().filter(holder -> holder.state() == Holder.State.HELD).findFirst();
  }

  public int waiters() {
    return json.getInt("waiterCount", 0);
  }

  public boolean isDisabled() {
    return Wire.flag(json, "disabled");
  }

  public String disabledReason() {
    return Wire.text(json, "disabledReason");
  }
}
