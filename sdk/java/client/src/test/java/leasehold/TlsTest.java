package leasehold;

import static java.nio.charset.StandardCharsets.UTF_8;
import static leasehold.Support.SHORT;
import static leasehold.Support.failureOf;
import static leasehold.Support.spawn;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.net.InetAddress;
import java.net.Socket;
import java.nio.file.Path;
import java.util.Map;
import java.util.concurrent.Future;
import javax.net.ssl.SSLServerSocket;
import leasehold.internal.net.Tls;
import org.junit.jupiter.api.io.TempDir;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** The conformance suite has TLS with a real server. These are the JDK's own pitfalls. */
final class TlsTest {
  private static void makeCertificate(Path folder, String kind) throws Exception {
    String script =
        "openssl req -x509 -noenc -subj /CN=test -addext subjectAltName=DNS:localhost -newkey "
            + kind
            + " -keyout new.key -out cert.pem && openssl pkey -in new.key -traditional -out old.key"
            + " && cat old.key cert.pem > both.pem";
    var openssl = new ProcessBuilder("sh", "-c", script).directory(folder.toFile());
    Process process = openssl.redirectErrorStream(true).start();
    String output = new String(process.getInputStream().readAllBytes(), UTF_8);
    assertEquals(0, process.waitFor(), output);
  }

  /** Accepts only a client with the certificate, and answers its call as a Check. */
  private static boolean answerOne(SSLServerSocket listener) throws IOException {
    listener.setNeedClientAuth(true);
    try (Socket socket = listener.accept()) {
      socket
          .getOutputStream()
          .write("HTTP/1.1 200 OK\r\ncontent-length: 14\r\n\r\n{\"valid\":true}".getBytes(UTF_8));
      return socket.getInputStream().readAllBytes().length > 0;
    }
  }

  @ParameterizedTest
  @ValueSource(strings = {"rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-256"})
  void aKeyInAnOlderFormWorksButOnlyTheCertifiedNameDoes(String kind, @TempDir Path folder)
      throws Exception {
    makeCertificate(folder, kind);
    Path cert = folder.resolve("cert.pem");
    var sockets =
        new Tls(null, cert, cert, folder.resolve("new.key")).load().getServerSocketFactory();
    try (var listener =
        (SSLServerSocket) sockets.createServerSocket(0, 50, InetAddress.getLoopbackAddress())) {
      var builder = new ClientBuilder(Map.of()).caCert(cert).clientCert(folder.resolve("both.pem"));
      Future<Boolean> wasAsked = spawn(() -> answerOne(listener));
      try (var client = builder.endpoint("localhost:" + listener.getLocalPort()).connect()) {
        assertTrue(client.check("k", 1));
      }
      assertTrue(wasAsked.get());

      Future<Boolean> refused = spawn(() -> answerOne(listener));
      try (var client =
          builder.endpoint("127.0.0.1:" + listener.getLocalPort()).timeout(SHORT).connect()) {
        assertThrows(UnavailableException.class, () -> client.check("k", 1));
      }
      assertInstanceOf(IOException.class, failureOf(refused));
    }
  }
}
