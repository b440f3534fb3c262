package leasehold.tools;

import static java.nio.charset.StandardCharsets.UTF_8;

import com.eclipsesource.json.JsonValue;
import java.io.FileOutputStream;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import leasehold.Lease;
import leasehold.RunContext;

/** The suite's work, which writes what it does to a ledger. */
record Worker(Command spec) {
  void work(Lease lease) throws IOException {
    work(lease, () -> {});
  }

  void serve(RunContext context) throws IOException {
    work(
        context.lease(),
        () -> {
          if (is("report")) {
            context
                .run()
                .args()
                .forEach((name, value) -> context.output().print(name + "=" + value + "\n"));
            context.progress(0.5, "halfway");
          }
        });
  }

  private void work(Lease lease, Runnable report) throws IOException {
    String signals = spec.text("ledger") + "." + lease.tokens().values().iterator().next();
    long steps = spec.optional("steps").map(JsonValue::asLong).orElse(Long.MAX_VALUE);
    boolean wasTold = false;
    mark(lease, "begin");
    try {
      report.run();
      for (long taken = 0; ; taken++) {
        if (Files.exists(Path.of(signals + ".fail"))) {
          throw new IOException("planned failure");
        }
        if (taken >= steps || Files.exists(Path.of(signals + ".done"))) {
          return;
        }
        if (!wasTold && lease.isLost()) {
          mark(lease, "told");
          wasTold = true;
          if (!is("stubborn")) {
            return;
          }
        }
        mark(lease, "step");
        rest();
      }
    } finally {
      mark(lease, "end");
    }
  }

  private static void rest() {
    try {
      Thread.sleep(20);
    } catch (InterruptedException e) {
      // The lease was lost, which the next step sees.
    }
  }

  private boolean is(String flag) {
    return spec.optional(flag).filter(JsonValue::isTrue).isPresent();
  }

  private void mark(Lease lease, String mark) throws IOException {
    // An interrupt would close a channel in the middle of a write, but leaves this stream alone.
    try (var ledger = new FileOutputStream(spec.text("ledger"), true)) {
      for (var held : lease.tokens().entrySet()) {
        String line = spec.text("name") + " " + held.getKey() + " " + held.getValue() + " " + mark;
        ledger.write((line + "\n").getBytes(UTF_8));
      }
    }
  }
}
