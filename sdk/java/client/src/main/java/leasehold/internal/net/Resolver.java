package leasehold.internal.net;

import java.io.IOException;
import java.net.InetAddress;
import java.net.UnknownHostException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;

/**
 * Looks a name up past the JVM's cache, which keeps an answer for 30 s and a failure for 10 s. That
 * is longer than a lease lasts when its server has moved.
 *
 * <p>The cache can be turned off only for the whole JVM. But it tells upper case from lower and DNS
 * does not, so each lookup spells the name in another way. One lookup runs at a time.
 */
final class Resolver {
  /** Bounds what the JVM's cache holds for one name. */
  private static final int SPELLINGS = 1024;

  private final String host;
  private int lookups;
  private boolean ignoresCase;

  Resolver(String host) {
    this.host = host;
  }

  InetAddress[] lookUp() throws UnknownHostException {
    String spelling = spell(lookups++ % SPELLINGS);
    if (spelling.equals(host) || isInHostsFile()) {
      return InetAddress.getAllByName(host);
    }
    try {
      InetAddress[] found = InetAddress.getAllByName(spelling);
      ignoresCase = true;
      return found;
    } catch (UnknownHostException e) {
      if (ignoresCase) {
        throw e;
      }
      return InetAddress.getAllByName(host);
    }
  }

  /** Each bit of the number flips the case of one letter. */
  private String spell(int number) {
    char[] name = host.toCharArray();
    for (int place = 0, bits = number; place < name.length; place++) {
      if (Character.isLetter(name[place])) {
        name[place] = (char) (name[place] ^ ((bits & 1) << 5));
        bits >>= 1;
      }
    }
    return new String(name);
  }

  /** musl minds the case in that file, and would ask DNS about a name that the file overrides. */
  private boolean isInHostsFile() {
    try {
      return List.of(Files.readString(Path.of("/etc/hosts")).split("\\s+")).contains(host);
    } catch (IOException e) {
      return false;
    }
  }
}
