package leasehold.internal.net;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.ByteArrayInputStream;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.GeneralSecurityException;
import java.security.KeyFactory;
import java.security.KeyStore;
import java.security.PrivateKey;
import java.security.PublicKey;
import java.security.cert.Certificate;
import java.security.cert.CertificateFactory;
import java.security.spec.PKCS8EncodedKeySpec;
import java.util.Arrays;
import java.util.Base64;
import java.util.List;
import java.util.Objects;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import java.util.stream.Stream;
import javax.net.ssl.KeyManager;
import javax.net.ssl.KeyManagerFactory;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManager;
import javax.net.ssl.TrustManagerFactory;
import leasehold.InvalidException;
import org.jspecify.annotations.Nullable;

/** The settings for TLS: a context of the application's own, or PEM files. */
public record Tls(
    @Nullable SSLContext given,
    @Nullable Path caCert,
    @Nullable Path clientCert,
    @Nullable Path clientKey) {
  private static final Pattern KEY =
      Pattern.compile(
          "-----BEGIN (RSA |EC )?PRIVATE KEY-----([A-Za-z0-9+/=\\s]+)-----END [A-Z ]+-----");
  private static final char[] NO_PASSWORD = {};

  public boolean isSet() {
    return given != null || caCert != null || clientCert != null || clientKey != null;
  }

  /** Reads the files as they are now. */
  public SSLContext load() {
    if (clientKey != null && clientCert == null) {
      throw new InvalidException("a client key needs a client certificate");
    }
    try {
      if (given != null || !isSet()) {
        return given != null ? given : SSLContext.getDefault();
      }
      SSLContext context = SSLContext.getInstance("TLS");
      context.init(
          clientCert == null ? null : identity(clientCert, clientKey),
          caCert == null ? null : trust(caCert),
          null);
      return context;
    } catch (IOException | GeneralSecurityException | IllegalArgumentException e) {
      List<Path> files = Stream.of(caCert, clientCert, clientKey).filter(Objects::nonNull).toList();
      throw new InvalidException("cannot use " + files + " for TLS: " + e);
    }
  }

  private static TrustManager[] trust(Path file) throws IOException, GeneralSecurityException {
    KeyStore store = emptyStore();
    for (Certificate authority : certificates(file)) {
      store.setCertificateEntry("authority " + store.size(), authority);
    }
    var factory = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
    factory.init(store);
    return factory.getTrustManagers();
  }

  private static KeyManager[] identity(Path cert, @Nullable Path key)
      throws IOException, GeneralSecurityException {
    Certificate[] chain = certificates(cert);
    KeyStore store = emptyStore();
    PrivateKey secret = privateKey(key == null ? cert : key, chain[0].getPublicKey());
    store.setKeyEntry("client", secret, NO_PASSWORD, chain);
    var factory = KeyManagerFactory.getInstance(KeyManagerFactory.getDefaultAlgorithm());
    factory.init(store, NO_PASSWORD);
    return factory.getKeyManagers();
  }

  /** The store never leaves memory, and PKCS12 would spend a key derivation on each entry. */
  private static KeyStore emptyStore() throws IOException, GeneralSecurityException {
    KeyStore store = KeyStore.getInstance("JKS");
    store.load(null, null);
    return store;
  }

  private static Certificate[] certificates(Path file)
      throws IOException, GeneralSecurityException {
    // The factory refuses a file that also holds a key.
    byte[] pem = KEY.matcher(Files.readString(file)).replaceAll("").getBytes(UTF_8);
    var found =
        CertificateFactory.getInstance("X.509").generateCertificates(new ByteArrayInputStream(pem));
    if (found.isEmpty()) {
      throw new IOException(file + " holds no certificate");
    }
    return found.toArray(new Certificate[0]);
  }

  private static PrivateKey privateKey(Path file, PublicKey mate)
      throws IOException, GeneralSecurityException {
    Matcher pem = KEY.matcher(Files.readString(file));
    if (!pem.find()) {
      throw new IOException(file + " holds no private key in PEM, or one with a passphrase");
    }
    byte[] key = Base64.getMimeDecoder().decode(pem.group(2));
    var spec = new PKCS8EncodedKeySpec(pem.group(1) == null ? key : asPkcs8(key, mate));
    return KeyFactory.getInstance(mate.getAlgorithm()).generatePrivate(spec);
  }

  /**
   * The JDK reads only PKCS #8, and cert-manager writes the older forms by default. PKCS #8 is such
   * a key after a version and the name of its algorithm, which the public key starts with.
   */
  private static byte[] asPkcs8(byte[] key, PublicKey mate) {
    byte[] info = mate.getEncoded();
    int start = 2 + (info[1] < 0 ? info[1] & 0x7f : 0);
    byte[] version = {0x02, 1, 0};
    byte[] algorithm = Arrays.copyOfRange(info, start, start + 2 + info[start + 1]);
    return der(0x30, version, algorithm, der(0x04, key));
  }

  private static byte[] der(int tag, byte[]... parts) {
    var content = new ByteArrayOutputStream();
    Arrays.stream(parts).forEach(content::writeBytes);
    int size = content.size();
    var element = new ByteArrayOutputStream();
    element.write(tag);
    int lengthBytes = size < 0x80 ? 0 : size < 0x100 ? 1 : 2;
    element.write(lengthBytes == 0 ? size : 0x80 | lengthBytes);
    for (int place = lengthBytes - 1; place >= 0; place--) {
      element.write(size >> (8 * place));
    }
    element.writeBytes(content.toByteArray());
    return element.toByteArray();
  }
}
