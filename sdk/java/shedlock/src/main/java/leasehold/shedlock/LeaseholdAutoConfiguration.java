package leasehold.shedlock;

import java.time.Duration;
import java.util.Objects;
import java.util.concurrent.Executor;
import leasehold.LeaseholdClient;
import net.javacrumbs.shedlock.core.LockProvider;
import org.springframework.beans.factory.SmartInitializingSingleton;
import org.springframework.beans.factory.config.ConfigurableListableBeanFactory;
import org.springframework.boot.autoconfigure.AutoConfiguration;
import org.springframework.boot.autoconfigure.condition.ConditionalOnMissingBean;
import org.springframework.boot.context.properties.EnableConfigurationProperties;
import org.springframework.context.annotation.Bean;

/** Gives a Spring Boot application a client and a {@link LockProvider}, unless it has its own. */
@AutoConfiguration
@EnableConfigurationProperties(LeaseholdProperties.class)
public final class LeaseholdAutoConfiguration {
  LeaseholdAutoConfiguration() {}

  @Bean
  @ConditionalOnMissingBean
  LeaseholdClient leaseholdClient(LeaseholdProperties properties) {
    return properties.connect();
  }

  @Bean
  @ConditionalOnMissingBean
  LockProvider leaseholdLockProvider(LeaseholdClient client, LeaseholdProperties properties) {
    Duration ttl = Objects.requireNonNullElse(properties.ttl(), LeaseholdLockProvider.DEFAULT_TTL);
    return new LeaseholdLockProvider(client, ttl);
  }

  /** A scheduler may wait for its tasks as it is destroyed, and their leases need the client. */
  @Bean
  SmartInitializingSingleton leaseholdClosesAfterExecutors(ConfigurableListableBeanFactory beans) {
    return () -> {
      for (String client : beans.getBeanNamesForType(LeaseholdClient.class, false, false)) {
        for (String executor : beans.getBeanNamesForType(Executor.class, false, false)) {
          beans.registerDependentBean(client, executor);
        }
      }
    };
  }
}
