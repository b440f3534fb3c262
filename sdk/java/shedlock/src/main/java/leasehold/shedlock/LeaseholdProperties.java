package leasehold.shedlock;

import java.nio.file.Path;
import java.time.Duration;
import java.time.temporal.ChronoUnit;
import java.util.Optional;
import leasehold.ClientBuilder;
import leasehold.LeaseholdClient;
import org.jspecify.annotations.Nullable;
import org.springframework.boot.context.properties.ConfigurationProperties;
import org.springframework.boot.convert.DurationUnit;

/**
 * The properties under {@code leasehold}. One that is left out takes the client's default.
 *
 * @param ttl how soon a dead holder's key is free
 */
@ConfigurationProperties("leasehold")
record LeaseholdProperties(
    @Nullable String endpoint,
    @Nullable String namespace,
    @Nullable String owner,
    @Nullable String apiKey,
    @Nullable String apiKeyFile,
    @Nullable String caCert,
    @Nullable String clientCert,
    @Nullable String clientKey,
    @Nullable @DurationUnit(ChronoUnit.SECONDS) Duration timeout,
    @Nullable @DurationUnit(ChronoUnit.SECONDS) Duration ttl) {

  LeaseholdClient connect() {
    ClientBuilder builder = LeaseholdClient.builder();
    given(endpoint).ifPresent(builder::endpoint);
    given(namespace).ifPresent(builder::namespace);
    given(owner).ifPresent(builder::owner);
    given(apiKey).ifPresent(builder::apiKey);
    given(apiKeyFile).map(Path::of).ifPresent(builder::apiKeyFile);
    given(caCert).map(Path::of).ifPresent(builder::caCert);
    given(clientCert).map(Path::of).ifPresent(builder::clientCert);
    given(clientKey).map(Path::of).ifPresent(builder::clientKey);
    Optional.ofNullable(timeout).ifPresent(builder::timeout);
    return builder.connect();
  }

  /** A record's own would show the API key. */
  @Override
  public String toString() {
    return "LeaseholdProperties[endpoint=" + endpoint + "]";
  }

  private static Optional<String> given(@Nullable String text) {
    return Optional.ofNullable(text).filter(value -> !value.isEmpty());
  }
}
