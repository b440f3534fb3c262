package leasehold.internal.net;

import static java.nio.charset.StandardCharsets.UTF_16;
import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import leasehold.InvalidException;
import leasehold.internal.Clock;
import org.jspecify.annotations.Nullable;

/** The API key, which may come from a file that is replaced while the program runs. */
public final class ApiKey {
  private static final double REREAD_AFTER = 1;

  private final @Nullable Path file;
  private volatile List<String> keys;
  private volatile double readAt = Clock.now();

  public ApiKey(@Nullable String key, @Nullable Path file) {
    keys = List.of(file != null ? read(file) : key != null ? checked(key) : "");
    // A pipe can be read only once.
    this.file = file != null && Files.isRegularFile(file) ? file : null;
  }

  /**
   * The key, and then the one before it, for a server that does not know the new one yet. An empty
   * key stands for none.
   */
  List<String> candidates() {
    if (file != null && Clock.now() - readAt >= REREAD_AFTER) {
      readAt = Clock.now();
      try {
        String key = read(file);
        String old = keys.get(0);
        if (!key.equals(old)) {
          keys = List.of(key, old);
        }
      } catch (InvalidException e) {
        // A file that is missing or empty is most likely being replaced just now.
      }
    }
    return keys;
  }

  private static String read(Path file) {
    try {
      byte[] bytes = Files.readAllBytes(file);
      // Editors add a byte-order mark, and PowerShell writes UTF-16.
      boolean isWide = bytes.length > 0 && (bytes[0] & 0xfe) == 0xfe;
      return checked(new String(bytes, isWide ? UTF_16 : UTF_8).replace("\ufeff", ""));
    } catch (IOException e) {
      throw new InvalidException("cannot read the API key's file: " + e);
    }
  }

  private static String checked(String key) {
    if (!key.strip().matches("[!-~]+")) {
      throw new InvalidException("an API key is one word of printable ASCII");
    }
    return key.strip();
  }
}
