package leasehold.internal.net;

import static leasehold.internal.Clock.NEVER;

import java.io.IOException;
import javax.net.ssl.SSLContext;
import leasehold.InvalidException;
import org.jspecify.annotations.Nullable;

/** One endpoint, and what this client knows of it. */
final class Server {
  final Endpoint endpoint;
  final Name name;
  volatile Pool pool = new Pool();

  /** When it last answered a call. */
  volatile double answered = -NEVER;

  private final Tls tls;
  private volatile @Nullable SSLContext context;

  Server(Endpoint endpoint, Tls tls, Affinity affinity) {
    this.endpoint = endpoint;
    this.tls = tls;
    name = new Name(endpoint.host(), affinity);
    context = endpoint.secure() ? tls.load() : null;
  }

  /** Later calls connect afresh, with the TLS files as they are then. */
  void disconnect() {
    Pool old = pool;
    pool = new Pool();
    context = null;
    old.close();
  }

  SSLContext context() throws IOException {
    SSLContext loaded = context;
    if (loaded == null) {
      try {
        context = loaded = tls.load();
      } catch (InvalidException e) {
        // The files were good once, so they are most likely being replaced just now.
        throw new IOException(e.getMessage(), e);
      }
    }
    return loaded;
  }
}
