package leasehold;

import static leasehold.Support.assertMentions;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.time.Duration;
import java.util.List;
import java.util.Map;
import leasehold.internal.net.Endpoint;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;

final class SettingsTest extends OnServer {
  @ParameterizedTest
  @CsvSource({
    "ENDPOINT, ftp://host, bad endpoint",
    "ENDPOINT, host:0, port",
    "ENDPOINT, ' , ', no endpoint",
    "ENDPOINT, ada:hush@host, user name",
    "API_KEY, hush hush, one word",
    "API_KEY_FILE, /no/such/file, cannot read",
    "CA_CERT, /no/such/file, /no/such/file",
    "CLIENT_KEY, -----BEGIN hush, path of a file",
    "CLIENT_KEY, key.pem, needs a client certificate",
    "TIMEOUT, 3 fortnights, LEASEHOLD_TIMEOUT",
    "TIMEOUT, 0s, LEASEHOLD_TIMEOUT",
  })
  void aWrongSettingIsNamedAndNoSecretIsQuoted(String name, String value, String expected) {
    var builder = new ClientBuilder(Map.of("LEASEHOLD_" + name, value));
    var error = assertThrows(InvalidException.class, builder::connect);
    assertMentions(expected, error);
    assertFalse(error.toString().contains("hush"));
  }

  @Test
  void anEndpointHasTheUsualPortOfItsScheme() {
    assertEquals(
        List.of(
            new Endpoint("a", 7420, false, "a:7420"),
            new Endpoint("b", 443, true, "b"),
            new Endpoint("::1", 81, false, "[::1]:81")),
        Endpoint.parseAll("a, https://b/,http://[::1]:81", false));
    assertThrows(InvalidException.class, () -> Endpoint.parseAll("http://a", true));
  }

  @Test
  void anOutageIsReportedAfterTheTimeout() throws Exception {
    var variables =
        Map.of("LEASEHOLD_ENDPOINT", Support.deadEndpoint(), "LEASEHOLD_TIMEOUT", "1s 500ms");
    try (LeaseholdClient cutOff = new ClientBuilder(variables).connect()) {
      long started = System.nanoTime();
      assertThrows(UnavailableException.class, cutOff.lock("k")::tryAcquire);
      assertTrue(System.nanoTime() - started >= 1_500_000_000L);
    }
  }

  @Test
  void anOptionThatTheServiceWouldTakeForUnsetIsRefused() {
    LockRequest lock = client.lock("k");
    assertThrows(InvalidException.class, () -> lock.limit(0));
    assertThrows(InvalidException.class, () -> lock.once(""));
    assertThrows(InvalidException.class, () -> lock.maxHold(Duration.ZERO));
    assertThrows(InvalidException.class, () -> client.claim(List.of("k")).count(0));
    assertThrows(InvalidException.class, client.lock("half \ud800")::acquire);
    assertThrows(InvalidException.class, client.lock("k".repeat(5 << 20))::acquire);
    assertMentions(
        "once",
        assertThrows(InvalidException.class, client.lockAll(List.of("a", "b")).once("v")::acquire));
  }

  @Test
  void aDurationOfAnyLengthIsTaken() throws Exception {
    Duration forever = Duration.ofSeconds(Long.MAX_VALUE);
    try (Lease lease = client.lock("k").maxWait(forever).acquire()) {
      lease.limitHold(forever);
      assertFalse(lease.awaitLoss(Duration.ofMillis(50)));
    }
  }
}
