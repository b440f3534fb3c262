package leasehold.internal;

import static java.nio.charset.StandardCharsets.UTF_8;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonArray;
import com.eclipsesource.json.JsonObject;
import com.eclipsesource.json.JsonValue;
import java.math.BigDecimal;
import java.math.RoundingMode;
import java.nio.ByteBuffer;
import java.nio.CharBuffer;
import java.nio.charset.CodingErrorAction;
import java.time.Duration;
import java.time.Instant;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.TreeMap;
import leasehold.InvalidException;

/** The API's values in proto3 JSON. An absent field reads as empty, as in protobuf. */
public final class Wire {
  /** The most keys or requests that the service takes in one call. */
  public static final int MAX_BATCH = 1000;

  private Wire() {}

  public static String text(JsonObject message, String name) {
    return message.getString(name, "");
  }

  public static boolean flag(JsonObject message, String name) {
    return message.getBoolean(name, false);
  }

  /** Numbers of 64 bits come as strings. */
  public static long number(JsonObject message, String name) {
    JsonValue value = message.get(name);
    if (value == null) {
      return 0;
    }
    return value.isString() ? Long.parseLong(value.asString()) : value.asLong();
  }

  public static double seconds(JsonObject message, String name) {
    return Double.parseDouble(message.getString(name, "0s").replace("s", ""));
  }

  public static Optional<Instant> time(JsonObject message, String name) {
    return Optional.ofNullable(message.get(name)).map(value -> Instant.parse(value.asString()));
  }

  public static Optional<JsonObject> optional(JsonObject message, String name) {
    return Optional.ofNullable(message.get(name)).map(JsonValue::asObject);
  }

  public static JsonObject object(JsonObject message, String name) {
    return optional(message, name).orElseGet(JsonObject::new);
  }

  public static List<JsonObject> objects(JsonObject message, String name) {
    return values(message, name).stream().map(JsonValue::asObject).toList();
  }

  public static List<String> texts(JsonObject message, String name) {
    return values(message, name).stream().map(JsonValue::asString).toList();
  }

  /** In the order of their names. */
  public static Map<String, String> entries(JsonObject message, String name) {
    Map<String, String> entries = new TreeMap<>();
    object(message, name).forEach(each -> entries.put(each.getName(), each.getValue().asString()));
    return Collections.unmodifiableMap(entries);
  }

  /** A value that a newer server added is {@code unknown}. */
  public static <E extends Enum<E>> E constant(
      JsonObject message, String name, String prefix, E unknown) {
    JsonValue value = message.get(name);
    for (E each : unknown.getDeclaringClass().getEnumConstants()) {
      if (Json.value(prefix + each.name()).equals(value)) {
        return each;
      }
    }
    return unknown;
  }

  public static String duration(double seconds) {
    return BigDecimal.valueOf(seconds).setScale(9, RoundingMode.UP).toPlainString() + "s";
  }

  /** The service takes zero for "not set", and so for no restriction at all. */
  public static double positive(String name, Duration span) {
    if (span.isNegative() || span.isZero()) {
      throw new InvalidException(name + " must be more than 0; it is " + span);
    }
    return Clock.seconds(span);
  }

  /** The request of a BatchRenew or a BatchRelease. */
  public static JsonObject batch(List<JsonObject> requests) {
    JsonArray array = new JsonArray();
    requests.forEach(array::add);
    return new JsonObject().add("requests", array);
  }

  public static <T> List<List<T>> batches(List<T> items) {
    List<List<T>> batches = new ArrayList<>();
    for (int start = 0; start < items.size(); start += MAX_BATCH) {
      batches.add(items.subList(start, Math.min(start + MAX_BATCH, items.size())));
    }
    return batches;
  }

  /** Makes any text one that the service takes, cut at a character. */
  public static String fit(String text, int bytes) {
    ByteBuffer fitted = ByteBuffer.allocate(bytes);
    String printable = text.replaceAll("[\\x00-\\x08\\x0b-\\x1f]", " ");
    UTF_8
        .newEncoder()
        .onMalformedInput(CodingErrorAction.REPLACE)
        .encode(CharBuffer.wrap(printable), fitted, true);
    return new String(fitted.array(), 0, fitted.position(), UTF_8);
  }

  private static List<JsonValue> values(JsonObject message, String name) {
    JsonValue value = message.get(name);
    return value == null ? List.of() : value.asArray().values();
  }
}
