package leasehold;

import static java.util.Objects.requireNonNull;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonArray;
import com.eclipsesource.json.JsonObject;
import com.eclipsesource.json.JsonValue;
import java.time.Instant;
import java.util.Arrays;
import java.util.List;
import leasehold.internal.net.Service;

/** A search of past events. An event must pass every filter that is set. */
public final class HistoryRequest {
  private final Service service;
  private final JsonObject filters = new JsonObject();
  private String key = "";
  private int limit = 100;

  HistoryRequest(Service service) {
    this.service = service;
  }

  public HistoryRequest key(String key) {
    this.key = requireNonNull(key);
    return this;
  }

  public HistoryRequest prefix(String prefix) {
    return filter("prefix", Json.value(requireNonNull(prefix)));
  }

  /** Events at this time or later. */
  public HistoryRequest since(Instant time) {
    return filter("startTime", Json.value(time.toString()));
  }

  /** Events before this time. */
  public HistoryRequest until(Instant time) {
    return filter("endTime", Json.value(time.toString()));
  }

  public HistoryRequest kinds(Event.Kind... kinds) {
    JsonArray names = new JsonArray();
    Arrays.stream(kinds).forEach(kind -> names.add("EVENT_KIND_" + kind.name()));
    return filter("kinds", names);
  }

  /** Events by this authenticated caller. */
  public HistoryRequest actor(String actor) {
    return filter("actor", Json.value(requireNonNull(actor)));
  }

  /** The most events to give: 100 by default. */
  public HistoryRequest limit(int limit) {
    this.limit = Terms.atLeastOne("limit", limit);
    return this;
  }

  /** The events, newest first. It logs a warning if some may be missing. */
  public List<Event> list() {
    // Older servers have only History.
    String method = filters.isEmpty() ? "Lock/History" : "Lock/SearchHistory";
    JsonObject request = new JsonObject(filters).add("key", key);
    return Pages.first(limit, service, method, request, "events", Event::new);
  }

  private HistoryRequest filter(String name, JsonValue value) {
    filters.set(name, value);
    return this;
  }
}
