package leasehold.internal.net;

import static java.nio.charset.StandardCharsets.UTF_8;
import static leasehold.internal.Clock.NEVER;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import com.eclipsesource.json.JsonValue;
import com.eclipsesource.json.ParseException;
import java.io.BufferedReader;
import java.io.EOFException;
import java.io.IOException;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.net.SocketTimeoutException;
import java.util.Iterator;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.Objects;
import java.util.Optional;
import leasehold.InvalidException;
import leasehold.LeaseholdException;
import leasehold.LimitReachedException;
import leasehold.UnavailableException;
import leasehold.internal.Clock;
import org.jspecify.annotations.Nullable;

/** One call to one server. If that server fails, later calls go to the next. */
public final class Attempt implements AutoCloseable {
  /** However long the client's timeout, a silent server must leave time for the others. */
  public static final double LONGEST = 5;

  /** For NextRun and AttendRun, which the service holds for up to 3 s. */
  public static final double LONGEST_POLL = 3 + LONGEST;

  private static final double PROBE_TIMEOUT = 2;

  /** Behind a balancer the probes may reach another server, so a long wait is also repeated. */
  private static final int LONGEST_STAND = 20;

  /** A stream has a heartbeat every 5 s, so it needs no probes until one is late. */
  private static final double LATE_HEARTBEAT = 6;

  private static final int LONGEST_SILENCE = 15;

  /** The service hangs up on a larger request, which would look like an outage. */
  private static final int LARGEST_BODY = 4 << 20;

  /** When the call began. What its answer promises counts from here. */
  public final double started = Clock.now();

  private final Service service;
  private final Server server;
  private final Exchange exchange;
  private Route route;
  private double sentAt = NEVER;
  private boolean timedOut;
  private volatile boolean cancelled;
  private String reason = "";
  private @Nullable BufferedReader lines;

  public Attempt(Service service) {
    this(service, 0);
  }

  /** Passes over that many servers, for this call alone. */
  public Attempt(Service service, int skipped) {
    this(service, service.route(skipped));
  }

  Attempt(Service service, Route route) {
    this.service = service;
    this.route = route;
    server = service.server(route.turn());
    exchange = new Exchange(server, route.address());
  }

  public int turn() {
    return route.turn();
  }

  /** Whether the call may have taken effect. */
  public boolean wasSent() {
    return sentAt < NEVER;
  }

  /** Whether the call was open for so long, at a server that answered others meanwhile. */
  public boolean hasStood(double seconds) {
    return server.answered >= sentAt + seconds;
  }

  public boolean metRecovery() {
    return reason.equals("RECOVERING");
  }

  /** A method is named by its service too, as in {@code Lock/Acquire}. */
  public JsonObject call(String method, JsonObject request, double timeout)
      throws InterruptedException {
    try {
      return whole(start(method, request, started + timeout, 0, null));
    } catch (IOException e) {
      throw outage(e);
    } finally {
      close();
    }
  }

  /**
   * Makes a call that waits in line for the key. With no answer, it is due to be repeated. It then
   * stays open, and so in line, until it is closed.
   */
  public Optional<JsonObject> stand(String method, JsonObject request, double timeout, String key)
      throws InterruptedException {
    boolean isStanding = false;
    try {
      return Optional.of(whole(start(method, request, started + timeout, LONGEST_STAND, key)));
    } catch (IOException e) {
      isStanding = e instanceof SocketTimeoutException && wasSent();
      if (isStanding) {
        return Optional.empty();
      }
      throw outage(e);
    } finally {
      service.longCalls.forget(this);
      if (!isStanding) {
        close();
      }
    }
  }

  /** The next message of a stream. The first call sends the request. */
  public JsonObject next(String method, JsonObject request) throws InterruptedException {
    try {
      if (lines == null) {
        InputStream body = start(method, request, NEVER, LONGEST_SILENCE, "-").body();
        lines = new BufferedReader(new InputStreamReader(body, UTF_8));
      }
      service.longCalls.watch(this, route, "-", LATE_HEARTBEAT);
      String line = lines.readLine();
      if (line == null) {
        throw new EOFException("the stream ended");
      }
      return message(line);
    } catch (IOException e) {
      throw outage(e);
    } finally {
      service.longCalls.forget(this);
    }
  }

  /** Makes a cheap read, which needs the database and a role as others do. Gives its error. */
  public @Nullable LeaseholdException probe(String key) throws InterruptedException {
    try {
      call("Lock/Check", Json.object().add("key", key).add("token", 1), PROBE_TIMEOUT);
      return null;
    } catch (LeaseholdException e) {
      return e;
    }
  }

  /** Fails the call from another thread, through no fault of its server. */
  public void cancel() {
    cancelled = true;
    exchange.abort("the call was cancelled");
  }

  void giveUpOnServer() {
    exchange.abort("it has stopped answering");
  }

  @Override
  public void close() {
    exchange.close();
  }

  boolean timedOut() {
    return timedOut;
  }

  /** Sends the call, and throws its refusal if the answer is one. */
  private Connection.Answer start(
      String method, JsonObject request, double until, int silence, @Nullable String probeKey)
      throws IOException, InterruptedException {
    if (Thread.interrupted()) {
      throw new InterruptedException();
    }
    String path = "/leasehold.v1." + method.replace("/", "Service/");
    byte[] body = encode(new JsonObject(request).set("namespace", service.namespace));
    for (Iterator<String> keys = service.apiKey.candidates().iterator(); ; ) {
      double sentBy = Math.min(until, Clock.now() + LONGEST);
      Connection connection = exchange.connect(sentBy);
      sentAt = Clock.now();
      connection.post(path, headers(keys.next()), body);
      if (until > sentBy) {
        exchange.abortAt(until);
      }
      if (probeKey != null) {
        // A probe must reach this call's server, though later calls may go to another.
        route = new Route(route.turn(), Optional.of(connection.address), route.namesNamespace());
        service.longCalls.watch(this, route, probeKey, 0.5);
      }
      Connection.Answer answer = connection.receive(silence);
      if (answer.status() == 200) {
        return answer;
      }
      String refusal = text(answer);
      if (answer.status() != 401 || !keys.hasNext()) {
        throw refusal(Status.of(answer.status(), parse(refusal)));
      }
    }
  }

  private Map<String, String> headers(String apiKey) {
    Map<String, String> headers = new LinkedHashMap<>();
    headers.put("host", server.endpoint.authority());
    headers.put("content-type", "application/json");
    if (route.namesNamespace()) {
      headers.put("leasehold-namespace", service.affinity.namespace);
    }
    if (!apiKey.isEmpty()) {
      headers.put("authorization", "Bearer " + apiKey);
    }
    return headers;
  }

  private JsonObject whole(Connection.Answer answer) throws IOException {
    return message(text(answer));
  }

  private String text(Connection.Answer answer) throws IOException {
    String text = new String(answer.body().readAllBytes(), UTF_8);
    if (answer.keepsAlive() && !service.isClosed()) {
      exchange.recycle();
    }
    return text;
  }

  private JsonObject message(String text) throws IOException {
    if (!(parse(text) instanceof JsonObject message)) {
      throw new IOException("the answer is not JSON");
    }
    if (message.get("error") != null) {
      throw refusal(Status.of(500, message.get("error")));
    }
    server.answered = Clock.now();
    return message;
  }

  private LeaseholdException refusal(Status status) {
    reason = status.reason();
    LeaseholdException error = status.exception(server.endpoint.authority());
    boolean mayPass =
        error instanceof UnavailableException || error instanceof LimitReachedException;
    if (mayPass && !status.isFromHealthyServer()) {
      service.moveOn(route.turn());
    }
    return error;
  }

  private UnavailableException outage(IOException error) throws InterruptedException {
    if (Thread.interrupted()) {
      throw new InterruptedException();
    }
    String why = exchange.abortedWhy();
    timedOut = why != null || error instanceof SocketTimeoutException;
    if (!cancelled) {
      service.moveOn(route.turn());
    }
    String cause = why != null ? why : Objects.toString(error.getMessage(), error.toString());
    return new UnavailableException(
        "cannot reach " + server.endpoint.authority() + ": " + cause, error);
  }

  private static JsonValue parse(String text) {
    try {
      return Json.parse(text);
    } catch (ParseException e) {
      return Json.NULL;
    }
  }

  private static byte[] encode(JsonObject request) {
    String text = request.toString();
    byte[] body = text.getBytes(UTF_8);
    // Java would send "?" for half of a surrogate pair, and so take two keys for one.
    if (!new String(body, UTF_8).equals(text)) {
      throw new InvalidException("a text in the request is not valid Unicode");
    }
    if (body.length > LARGEST_BODY) {
      throw new InvalidException("the request is too large: it may take 4 MiB at most");
    }
    return body;
  }
}
