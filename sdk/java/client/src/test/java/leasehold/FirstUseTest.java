package leasehold;

import static org.junit.jupiter.api.Assertions.assertTrue;

import com.eclipsesource.json.Json;
import java.net.URL;
import java.net.URLClassLoader;
import org.junit.jupiter.api.Test;

/** The deadlock is too rare to provoke, so this checks what rules it out. */
final class FirstUseTest {
  private static final class FreshLoader extends URLClassLoader {
    FreshLoader() {
      super(new URL[] {homeOf(ClientBuilder.class), homeOf(Json.class)}, null);
    }

    static URL homeOf(Class<?> type) {
      return type.getProtectionDomain().getCodeSource().getLocation();
    }

    boolean hasUsed(Class<?> type) {
      return findLoadedClass(type.getName()) != null;
    }
  }

  @Test
  void theJsonLibraryIsInitialisedBeforeAnyThreadsCanRaceForIt() throws Exception {
    try (var loader = new FreshLoader()) {
      Class.forName(ClientBuilder.class.getName(), true, loader);
      assertTrue(loader.hasUsed(Json.NULL.getClass()));
    }
  }
}
