// For the tests of programs that use Leasehold. Nothing here needs a timer, so fake ones do no harm.

import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Client, type ClientOptions, LeaseLost, type Term } from "./index.js";

export interface DevServer extends AsyncDisposable {
  readonly endpoint: string;
  /** A client in a namespace of its own, unless the options name one. */
  client(options?: ClientOptions): Client;
  stop(): Promise<void>;
}

/**
 * Runs `leasehold dev` on a free port, with an empty database and these variables.
 * The program is `LEASEHOLD_TEST_BINARY`, or else `leasehold` on the `PATH`.
 */
export async function startDevServer(variables: Record<string, string> = {}): Promise<DevServer> {
  const directory = mkdtempSync(join(tmpdir(), "leasehold-"));
  // Under root, Postgres runs as another user, who must reach its directory.
  chmodSync(directory, 0o711);
  const child = spawn(
    process.env.LEASEHOLD_TEST_BINARY || "leasehold",
    ["dev", "--listen", "127.0.0.1:0", "--data-dir", join(directory, "data")],
    { env: { ...withoutSettings(() => ({ ...process.env })), ...variables }, stdio: ["ignore", "pipe", "pipe"] },
  );
  const terminate = () => void child.kill();
  process.once("exit", terminate);
  const ended = new Promise((resolve) => child.once("exit", resolve).once("error", resolve)).then(() => {
    process.off("exit", terminate);
    rmSync(directory, { recursive: true, force: true });
  });

  const endpoint = await new Promise<string>((resolve, reject) => {
    let log = "";
    for (const output of [child.stdout, child.stderr]) {
      output.on("data", (piece) => {
        log = log.slice(-10_000) + piece;
        const address = /leasehold listening on (\S+)\n/.exec(log)?.[1];
        if (address) resolve(address);
      });
    }
    child.once("error", (cause) =>
      reject(new Error("cannot run `leasehold`: put it on PATH, or set LEASEHOLD_TEST_BINARY", { cause })),
    );
    child.once("close", () => reject(new Error(`\`leasehold dev\` did not start:\n${log}`)));
  });
  const stop = () => {
    terminate();
    return ended;
  };
  const client = (options?: ClientOptions) => {
    return withoutSettings(() => new Client({ endpoint, namespace: `test-${randomUUID()}`, ...options }));
  };
  return { endpoint, client, stop, [Symbol.asyncDispose]: stop };
}

/** Hides the developer's own variables for a moment, since they may be those of a real service. */
function withoutSettings<T>(read: () => T): T {
  const settings = Object.entries(process.env).filter(([name]) => name.startsWith("LEASEHOLD_"));
  for (const [name] of settings) delete process.env[name];
  try {
    return read();
  } finally {
    Object.assign(process.env, Object.fromEntries(settings));
  }
}

/** A lease for the unit test of some work, with no server. `lose` ends it. */
export function fakeLease({ key = "test", token = 1 } = {}): Term & { lose(): void } {
  const controller = new AbortController();
  const { signal } = controller;
  return {
    key,
    token,
    signal,
    get lost() {
      return signal.aborted;
    },
    get remainingMs() {
      return signal.aborted ? 0 : 15_000;
    },
    check: () => signal.throwIfAborted(),
    lose: () => controller.abort(new LeaseLost(`the lease on ${JSON.stringify(key)} was lost: the test ended it`)),
  };
}
