package leasehold.internal;

import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** The client's one logger. */
public final class Log {
  public static final Logger LOG = LoggerFactory.getLogger("leasehold");

  private Log() {}
}
