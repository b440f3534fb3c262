package leasehold;

import java.time.Instant;
import java.util.HashMap;
import java.util.Map;
import java.util.Optional;

/** Others hold the key, or are ahead in line. An outage is never reported as this. */
public final class HeldException extends LeaseholdException {
  private static final long serialVersionUID = 1;

  private final HashMap<String, String> facts;

  /** The facts are the metadata of the API's refusal. */
  public HeldException(String message, Map<String, String> facts) {
    super(message, null);
    this.facts = new HashMap<>(facts);
  }

  public String key() {
    return fact("key").orElse("");
  }

  /** The oldest holder. It is empty, as are its token and times, between two holders. */
  public Optional<String> owner() {
    return fact("owner");
  }

  public Optional<Long> token() {
    return fact("token").map(Long::valueOf);
  }

  public Optional<Instant> since() {
    return fact("acquire_time").map(Instant::parse);
  }

  public Optional<Instant> until() {
    return fact("expire_time").map(Instant::parse);
  }

  public int waiters() {
    return fact("waiters").map(Integer::valueOf).orElse(0);
  }

  private Optional<String> fact(String name) {
    return Optional.ofNullable(facts.get(name));
  }
}
