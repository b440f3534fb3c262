package leasehold;

import java.time.Duration;
import java.util.concurrent.ForkJoinPool;
import java.util.concurrent.Semaphore;

/** A whole program for {@link ProcessTest}. It takes a key, and then does what it is told. */
final class Program {
  private Program() {}

  public static void main(String[] args) throws Exception {
    String mode = args[0];
    Duration ttl = mode.equals("crowded") ? Duration.ofSeconds(4) : Duration.ofMinutes(10);
    Lease lease = LeaseholdClient.connect().lock("k").ttl(ttl).acquire();
    System.out.println(lease);
    switch (mode) {
      case "exit" -> System.exit(0);
      case "work" -> Thread.sleep(ttl.toMillis());
      case "crowded" -> {
        var never = new Semaphore(0);
        for (int task = 0; task < 1000; task++) {
          ForkJoinPool.commonPool().execute(never::acquireUninterruptibly);
        }
        lease.awaitLoss(ttl.plusSeconds(2));
        lease.close();
      }
      default -> lease.check();
    }
  }
}
