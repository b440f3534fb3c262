// For the tests of programs that use Leasehold. Nothing here needs a timer, so fake ones do no harm.

import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Channel } from "./channel.js";
import * as check from "./checks.js";
import { Client } from "./client.js";
import { type ClientOptions, logger } from "./settings.js";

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

const SILENT = { info() {}, warn() {} };

/**
 * A client whose keys live in memory, and start free. It reads no variable, and logs only to a `logger`.
 * It has every kind of lock, with `resume`, `lead`, `leader`, `get`, `list` and `check`. Other calls throw.
 */
export class FakeClient extends Client {
  readonly #channel: Channel;

  constructor(options: Pick<ClientOptions, "owner" | "logger"> = {}) {
    const endpoints = [{ host: "127.0.0.1", port: 0, secure: false, authority: "memory" }];
    const settings = { endpoints, namespace: `fake-${randomUUID()}`, timeout: 10_000, tls: {}, inMemory: true };
    const channel = new Channel({ settings, logger: SILENT, ...check.options(options, { owner: check.word, logger }) });
    super(channel);
    this.#channel = channel;
  }

  /** Ends the leases on a key. When it resolves, their holders have been told, and the key has passed on. */
  async lose(key: string): Promise<void> {
    await this.#channel.run("takeAway", [check.word("key", key)]);
  }
}
