package leasehold.internal.net;

import java.util.ArrayList;
import java.util.List;
import java.util.Objects;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import leasehold.InvalidException;

/** One entry of the list of servers. */
public record Endpoint(String host, int port, boolean secure, String authority) {
  private static final Pattern FORM =
      Pattern.compile("(?:(https?)://)?(\\[[\\w:.%]+]|[\\w.-]+)(?::(\\d{1,5}))?/*");

  public static List<Endpoint> parseAll(String list, boolean hasTls) {
    List<Endpoint> endpoints = new ArrayList<>();
    for (String address : list.split(",", -1)) {
      if (!address.isBlank()) {
        endpoints.add(parse(address.strip(), hasTls));
      }
    }
    if (endpoints.isEmpty()) {
      throw new InvalidException("no endpoint is given");
    }
    return endpoints;
  }

  private static Endpoint parse(String address, boolean hasTls) {
    if (address.contains("@")) {
      // Not quoted, since it may hold a password.
      throw new InvalidException("an endpoint cannot hold a user name: use an API key");
    }
    Matcher parts = FORM.matcher(address);
    if (!parts.matches()) {
      throw bad(address, "write host:port, with http:// or https:// if you like");
    }
    String scheme = Objects.toString(parts.group(1), "");
    if (scheme.equals("http") && hasTls) {
      throw bad(address, "TLS is set up, so it cannot be http://");
    }
    int usual = scheme.isEmpty() ? 7420 : scheme.equals("http") ? 80 : 443;
    int port = parts.group(3) == null ? usual : Integer.parseInt(parts.group(3));
    if (port < 1 || port > 65535) {
      throw bad(address, "the port must be from 1 to 65535");
    }
    String host = parts.group(2);
    String authority = port == usual && !scheme.isEmpty() ? host : host + ":" + port;
    boolean secure = hasTls || scheme.equals("https");
    return new Endpoint(host.replace("[", "").replace("]", ""), port, secure, authority);
  }

  private static InvalidException bad(String address, String why) {
    return new InvalidException("bad endpoint '" + address + "': " + why);
  }
}
