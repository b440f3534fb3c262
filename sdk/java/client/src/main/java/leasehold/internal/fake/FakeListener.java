package leasehold.internal.fake;

import static java.nio.charset.StandardCharsets.UTF_8;

import com.eclipsesource.json.Json;
import com.eclipsesource.json.JsonObject;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.net.Inet4Address;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import leasehold.internal.Background;
import org.apache.hc.core5.http.ClassicHttpRequest;
import org.apache.hc.core5.http.ClassicHttpResponse;
import org.apache.hc.core5.http.HttpException;
import org.apache.hc.core5.http.config.Http1Config;
import org.apache.hc.core5.http.impl.io.DefaultBHttpServerConnection;
import org.apache.hc.core5.http.io.entity.ByteArrayEntity;
import org.apache.hc.core5.http.message.BasicClassicHttpResponse;

/** Serves the double's calls on a free port of the loopback interface. */
public final class FakeListener implements AutoCloseable {
  private final FakeLocks locks;
  private final ServerSocket listener;

  public FakeListener(FakeLocks locks) {
    this.locks = locks;
    try {
      listener = new ServerSocket(0, 1000, InetAddress.getLoopbackAddress());
    } catch (IOException e) {
      throw new UncheckedIOException(e);
    }
    Background.run(this::accept);
  }

  public String endpoint() {
    String host = listener.getInetAddress() instanceof Inet4Address ? "127.0.0.1" : "[::1]";
    return host + ":" + listener.getLocalPort();
  }

  @Override
  public void close() {
    try {
      listener.close();
    } catch (IOException e) {
      throw new UncheckedIOException(e);
    }
  }

  private void accept() {
    try {
      while (true) {
        Socket socket = listener.accept();
        Background.run(() -> serve(socket));
      }
    } catch (IOException e) {
      // The double was closed.
    }
  }

  private void serve(Socket socket) throws InterruptedException {
    try (socket;
        var http = new DefaultBHttpServerConnection("http", Http1Config.DEFAULT)) {
      http.bind(socket);
      for (ClassicHttpRequest request; (request = http.receiveRequestHeader()) != null; ) {
        http.receiveRequestEntity(request);
        String body = new String(request.getEntity().getContent().readAllBytes(), UTF_8);
        ClassicHttpResponse response = answer(request.getPath().replaceAll(".*/", ""), body);
        http.sendResponseHeader(response);
        http.sendResponseEntity(response);
        http.flush();
      }
    } catch (IOException | HttpException e) {
      // The client hung up.
    }
  }

  private ClassicHttpResponse answer(String method, String request) throws InterruptedException {
    try {
      return response(200, locks.call(method, Json.parse(request).asObject()));
    } catch (Refusal refusal) {
      return response(refusal.status, refusal.body);
    }
  }

  private static ClassicHttpResponse response(int status, JsonObject body) {
    byte[] bytes = body.toString().getBytes(UTF_8);
    var response = new BasicClassicHttpResponse(status);
    response.addHeader("content-length", bytes.length);
    response.setEntity(new ByteArrayEntity(bytes, null));
    return response;
  }
}
