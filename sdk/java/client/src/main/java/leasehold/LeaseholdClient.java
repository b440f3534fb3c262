package leasehold;

import static java.util.Objects.requireNonNull;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import java.time.Instant;
import java.util.Collection;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Optional;
import leasehold.internal.Interrupts;
import leasehold.internal.Wire;
import leasehold.internal.lease.Keeper;
import leasehold.internal.net.Service;

/**
 * A client of the service. Make one and share it between threads.
 *
 * <pre>{@code
 * try (Lease lease = client.lock("reports/nightly").acquire()) {
 *   lease.check();
 *   buildReport(lease.token());
 * }
 * }</pre>
 *
 * <p>A call that waits throws {@link InterruptedException}. An interrupt of any other call throws a
 * {@link LeaseholdException}, and stays set.
 */
public final class LeaseholdClient implements AutoCloseable {
  private final Service service;
  final Keeper keeper;
  private final String owner;

  LeaseholdClient(Service service, String owner) {
    this.service = service;
    this.owner = owner;
    keeper = new Keeper(service);
  }

  /** A client with the settings in the {@code LEASEHOLD_} variables. Its first call connects. */
  public static LeaseholdClient connect() {
    return builder().connect();
  }

  /** As {@link #connect()}, with these servers: {@code "locks-a:7420,locks-b:7420"}. */
  public static LeaseholdClient connect(String endpoint) {
    return builder().endpoint(endpoint).connect();
  }

  public static ClientBuilder builder() {
    return new ClientBuilder(System.getenv());
  }

  public LockRequest lock(String key) {
    return new LockRequest(keeper, owner, List.of(key));
  }

  /** All of the keys or none, as one lease. Callers cannot deadlock, in whatever order. */
  public LockRequest lockAll(Collection<String> keys) {
    return new LockRequest(keeper, owner, List.copyOf(new LinkedHashSet<>(keys)));
  }

  public ClaimRequest claim(Collection<String> keys) {
    return new ClaimRequest(keeper, owner, List.copyOf(new LinkedHashSet<>(keys)));
  }

  public Election election(String key) {
    return new Election(keeper, owner, requireNonNull(key));
  }

  /** Who leads the election on that key. */
  public Optional<Holder> leader(String key) {
    return get(key).leader();
  }

  public LeaderWatch observe(String key) {
    return new LeaderWatch(watch(key));
  }

  public Runner runner(String job) {
    return new Runner(keeper, owner, requireNonNull(job));
  }

  public TriggerRequest trigger(String job) {
    return new TriggerRequest(service, requireNonNull(job));
  }

  /** One of the job's last 20 runs, by its id. */
  public RunHandle run(String job, String runId) {
    if (runId.isEmpty()) {
      throw new InvalidException("runId must not be empty");
    }
    return new RunHandle(service, requireNonNull(job), runId);
  }

  public Job job(String name) {
    return new Job(Wire.object(call("Job/GetJob", with("job", name)), "job"));
  }

  public List<Job> jobs() {
    return Pages.all(service, "Job/ListJobs", new JsonObject(), "jobs", Job::new);
  }

  /** Who holds the key, and how many wait. */
  public LockState get(String key) {
    return new LockState(Wire.object(call("Lock/Get", with("key", key)), "lock"));
  }

  /** The keys with that prefix that are held, awaited or disabled. */
  public List<LockState> list(String prefix) {
    return Pages.all(service, "Lock/List", with("prefix", prefix), "locks", LockState::new);
  }

  /** Whether the token belongs to a live lease. */
  public boolean check(String key, long token) {
    return Wire.flag(call("Lock/Check", with("key", key).add("token", token)), "valid");
  }

  public HistoryRequest history() {
    return new HistoryRequest(service);
  }

  /** Who held the key at a past time. */
  public List<Holder> holdersAt(String key, Instant time) {
    JsonObject request = with("key", key).add("time", time.toString());
    return Pages.all(service, "Lock/ListPastHolders", request, "holders", Holder::new);
  }

  /** The {@code once} marks that are done, on keys with that prefix. */
  public List<Mark> marks(String prefix) {
    return Pages.all(service, "Lock/ListMarks", with("prefix", prefix), "marks", Mark::new);
  }

  public Watch watch(String key) {
    return new Watch(service, with("key", key));
  }

  public Watch watchPrefix(String prefix) {
    return new Watch(service, prefix.isEmpty() ? new JsonObject() : with("prefix", prefix));
  }

  public Admin admin() {
    return new Admin(this, service);
  }

  /**
   * Ends every lease, wait, watch and runner. It releases the leases that this thread took, or one
   * that has ended. Any other is lost, and keeps its key until it is closed or expires.
   */
  @Override
  public void close() {
    keeper.close();
  }

  private JsonObject call(String method, JsonObject request) {
    return Interrupts.unchecked(() -> service.call(method, request));
  }

  private static JsonObject with(String field, String text) {
    return Json.object().add(field, requireNonNull(text, field));
  }
}
