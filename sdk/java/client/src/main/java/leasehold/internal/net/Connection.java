package leasehold.internal.net;

import java.io.IOException;
import java.io.InputStream;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.nio.ByteBuffer;
import java.nio.channels.SocketChannel;
import java.util.Map;
import javax.net.ssl.SSLContext;
import javax.net.ssl.SSLHandshakeException;
import javax.net.ssl.SSLParameters;
import javax.net.ssl.SSLSocket;
import org.apache.hc.core5.http.ClassicHttpResponse;
import org.apache.hc.core5.http.HttpEntity;
import org.apache.hc.core5.http.HttpException;
import org.apache.hc.core5.http.config.Http1Config;
import org.apache.hc.core5.http.impl.DefaultConnectionReuseStrategy;
import org.apache.hc.core5.http.impl.io.DefaultBHttpClientConnection;
import org.apache.hc.core5.http.io.entity.ByteArrayEntity;
import org.apache.hc.core5.http.message.BasicClassicHttpRequest;
import org.apache.hc.core5.http.protocol.HttpCoreContext;

/**
 * One HTTP/1.1 connection. Its methods block until an interrupt, or until another thread closes it.
 *
 * <p>The JDK's own clients can neither choose among a name's addresses nor drop their pools.
 */
final class Connection implements AutoCloseable {
  private static final int CONNECT_MILLIS = 2000;
  private static final Http1Config LIMITS =
      Http1Config.custom().setMaxLineLength(32 << 10).setMaxHeaderCount(200).build();

  /** An answer whose body is yet to be read. */
  record Answer(int status, InputStream body, boolean keepsAlive) {}

  final InetAddress address;
  double idleSince;
  private final SocketChannel channel = SocketChannel.open();
  private final DefaultBHttpClientConnection http = new DefaultBHttpClientConnection(LIMITS);

  Connection(InetAddress address) throws IOException {
    this.address = address;
  }

  void open(int port) throws IOException {
    channel.socket().setTcpNoDelay(true);
    channel.socket().connect(new InetSocketAddress(address, port), CONNECT_MILLIS);
    http.bind(channel.socket());
  }

  void secure(SSLContext context, Endpoint endpoint) throws IOException {
    var factory = context.getSocketFactory();
    var tls =
        (SSLSocket) factory.createSocket(channel.socket(), endpoint.host(), endpoint.port(), true);
    SSLParameters parameters = tls.getSSLParameters();
    parameters.setEndpointIdentificationAlgorithm("HTTPS");
    tls.setSSLParameters(parameters);
    try {
      tls.startHandshake();
    } catch (SSLHandshakeException e) {
      String remedy = "the server needs a current certificate for that name, from a trusted CA";
      throw new IOException(e.getMessage() + "; " + remedy + " (LEASEHOLD_CA_CERT)", e);
    }
    http.bind(tls);
  }

  void post(String path, Map<String, String> headers, byte[] body) throws IOException {
    var request = new BasicClassicHttpRequest("POST", path);
    headers.forEach(request::addHeader);
    request.addHeader("content-length", body.length);
    request.setEntity(new ByteArrayEntity(body, null));
    try {
      http.sendRequestHeader(request);
      http.sendRequestEntity(request);
      http.flush();
    } catch (HttpException e) {
      throw new IOException(e);
    }
  }

  /** A read that gets nothing for {@code silence} seconds times out. Zero sets no limit. */
  Answer receive(int silence) throws IOException {
    channel.socket().setSoTimeout(silence * 1000);
    try {
      ClassicHttpResponse response;
      do {
        response = http.receiveResponseHeader();
      } while (response.getCode() < 200);
      http.receiveResponseEntity(response);
      HttpEntity entity = response.getEntity();
      return new Answer(
          response.getCode(),
          entity == null ? InputStream.nullInputStream() : entity.getContent(),
          DefaultConnectionReuseStrategy.INSTANCE.keepAlive(
              null, response, HttpCoreContext.create()));
    } catch (HttpException e) {
      throw new IOException("the answer is not HTTP", e);
    }
  }

  /** Whether the server has neither closed this idle connection nor sent anything on it. */
  boolean isQuiet() {
    try {
      channel.configureBlocking(false);
      int read = channel.read(ByteBuffer.allocate(1));
      channel.configureBlocking(true);
      return read == 0;
    } catch (IOException e) {
      return false;
    }
  }

  /** It closes beneath TLS, whose own goodbye could block. */
  @Override
  public void close() {
    try {
      channel.close();
    } catch (IOException e) {
      // The descriptor is gone either way.
    }
  }
}
