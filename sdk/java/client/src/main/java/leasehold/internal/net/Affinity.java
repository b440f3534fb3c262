package leasehold.internal.net;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.net.Inet4Address;
import java.net.InetAddress;
import java.security.MessageDigest;
import java.security.NoSuchAlgorithmException;
import java.util.Arrays;
import java.util.Collection;
import java.util.Comparator;
import java.util.List;

/** Sends all of a namespace's calls to one server, as every other client does. */
final class Affinity {
  final String namespace;

  Affinity(String namespace) {
    this.namespace = namespace.matches("[!-~]{1,63}") ? namespace : "default";
  }

  /** The best first. */
  List<InetAddress> rank(Collection<InetAddress> addresses) {
    Comparator<InetAddress> order =
        Comparator.comparing((InetAddress address) -> address instanceof Inet4Address)
            .thenComparing(this::score, Arrays::compareUnsigned);
    return addresses.stream().sorted(order.reversed()).toList();
  }

  private byte[] score(InetAddress address) {
    try {
      MessageDigest digest = MessageDigest.getInstance("SHA-256");
      digest.update(namespace.getBytes(UTF_8));
      return digest.digest(address.getAddress());
    } catch (NoSuchAlgorithmException e) {
      throw new AssertionError("every JVM has SHA-256", e);
    }
  }
}
