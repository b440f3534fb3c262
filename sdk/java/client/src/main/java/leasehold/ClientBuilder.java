package leasehold;

import static java.util.Objects.requireNonNull;

import com.eclipsesource.json.Json;
import java.io.IOException;
import java.net.InetAddress;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import javax.net.ssl.SSLContext;
import leasehold.internal.Wire;
import leasehold.internal.net.ApiKey;
import leasehold.internal.net.Service;
import leasehold.internal.net.Tls;
import org.jspecify.annotations.Nullable;

/** A client's settings. One that is left out is read from the variable that its method names. */
public final class ClientBuilder {
  private static final String SPAN = "(\\d*\\.?\\d+)\\s*([a-z]*)\\s*";

  static {
    // The JSON library's classes initialise each other, so two threads that are the first to use it
    // can deadlock. Every client comes from here, and the JVM lets one thread in.
    requireNonNull(Json.NULL);
  }

  /** By the names of their variables. */
  private final Map<String, String> settings = new HashMap<>();

  private @Nullable SSLContext sslContext;

  ClientBuilder(Map<String, String> environment) {
    environment.forEach(
        (name, value) -> {
          if (name.startsWith("LEASEHOLD_") && !value.isEmpty()) {
            settings.put(name.substring("LEASEHOLD_".length()), value);
          }
        });
  }

  /** Servers, separated by commas: {@code LEASEHOLD_ENDPOINT}, or else 127.0.0.1:7420. */
  public ClientBuilder endpoint(String endpoint) {
    return set("ENDPOINT", endpoint);
  }

  /** The namespace of every key: {@code LEASEHOLD_NAMESPACE}, or else "default". */
  public ClientBuilder namespace(String namespace) {
    return set("NAMESPACE", namespace);
  }

  /** The name that leases show: {@code LEASEHOLD_OWNER}, or else host:pid. */
  public ClientBuilder owner(String owner) {
    return set("OWNER", owner);
  }

  /** An API key or JWT, in place of any file: {@code LEASEHOLD_API_KEY}. */
  public ClientBuilder apiKey(String apiKey) {
    settings.remove("API_KEY_FILE");
    return set("API_KEY", apiKey);
  }

  /** A file with the key, which may be replaced at any time: {@code LEASEHOLD_API_KEY_FILE}. */
  public ClientBuilder apiKeyFile(Path file) {
    return set("API_KEY_FILE", file.toString());
  }

  /** Turns on TLS, and trusts only this PEM file: {@code LEASEHOLD_CA_CERT}. */
  public ClientBuilder caCert(Path file) {
    return set("CA_CERT", file.toString());
  }

  /** A PEM file for mutual TLS: {@code LEASEHOLD_CLIENT_CERT}. */
  public ClientBuilder clientCert(Path file) {
    return set("CLIENT_CERT", file.toString());
  }

  /** The PEM file with that certificate's key: {@code LEASEHOLD_CLIENT_KEY}. */
  public ClientBuilder clientKey(Path file) {
    return set("CLIENT_KEY", file.toString());
  }

  /** Turns on TLS with the application's own key stores, in place of the PEM files. */
  public ClientBuilder sslContext(SSLContext context) {
    sslContext = requireNonNull(context);
    return this;
  }

  /** How long to try a service that does not answer: {@code LEASEHOLD_TIMEOUT}, or else 10 s. */
  public ClientBuilder timeout(Duration timeout) {
    return set("TIMEOUT", Wire.duration(Wire.positive("timeout", timeout)));
  }

  /** Checks the settings, and makes the client. Its first call connects. */
  public LeaseholdClient connect() {
    Service service =
        new Service(
            settings.getOrDefault("ENDPOINT", "127.0.0.1:7420"),
            settings.getOrDefault("NAMESPACE", "default"),
            seconds(settings.getOrDefault("TIMEOUT", "10")),
            new ApiKey(settings.get("API_KEY"), file("API_KEY_FILE")),
            new Tls(sslContext, file("CA_CERT"), file("CLIENT_CERT"), file("CLIENT_KEY")));
    String owner = settings.getOrDefault("OWNER", "");
    return new LeaseholdClient(
        service, owner.isEmpty() ? hostName() + ":" + ProcessHandle.current().pid() : owner);
  }

  private ClientBuilder set(String name, String value) {
    settings.put(name, requireNonNull(value));
    return this;
  }

  private @Nullable Path file(String name) {
    String path = settings.get(name);
    if (path != null && path.contains("-----BEGIN")) {
      throw new InvalidException("LEASEHOLD_" + name + " must be the path of a file, not its text");
    }
    return path == null ? null : Path.of(path);
  }

  /** Reads a duration as the command line does. */
  private static double seconds(String text) {
    double total = 0;
    if (text.strip().matches("(?:" + SPAN + ")+")) {
      for (Matcher span = Pattern.compile(SPAN).matcher(text); span.find(); ) {
        total += Double.parseDouble(span.group(1)) * unit(span.group(2));
      }
    }
    if (total > 0) {
      return total;
    }
    throw new InvalidException(
        "LEASEHOLD_TIMEOUT must be a duration such as 500ms or 30s; it is '" + text + "'");
  }

  private static double unit(String name) {
    return switch (name) {
      case "ms", "msec", "msecs", "millis" -> 0.001;
      case "", "s", "sec", "secs", "second", "seconds" -> 1;
      case "m", "min", "mins", "minute", "minutes" -> 60;
      case "h", "hr", "hrs", "hour", "hours" -> 3600;
      case "d", "day", "days" -> 86400;
      default -> Double.NaN;
    };
  }

  /** The JDK's own way asks DNS, which may be slow or down, so it comes last. */
  private static String hostName() {
    try {
      Path kernel = Path.of("/proc/sys/kernel/hostname");
      return Files.exists(kernel)
          ? Files.readAllLines(kernel).get(0)
          : InetAddress.getLocalHost().getHostName();
    } catch (IOException e) {
      return "localhost";
    }
  }
}
