import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import { it } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Client } from "leasehold";

const PATIENCE = 60_000;

/** A test with a client in a namespace of its own, and ways to run programs in that namespace. */
export function test(name, body, timeout = 2 * PATIENCE) {
  it(name, { timeout }, async (context) => {
    const namespace = `test-${randomUUID()}`;
    const warnings = [];
    const client = new Client({ namespace, logger: { info() {}, warn: (text) => warnings.push(text) } });
    const run = (command, env) => new Program(context, command, { LEASEHOLD_NAMESPACE: namespace, ...env });
    const start = (main, { runtime = [process.execPath], before = "", env } = {}) => {
      return run([...runtime, scratchFile("mjs", source(main, before))], env);
    };
    await body({ client, warnings, run, start, context });
  });
}

/** A file within the package, from which "leasehold" can be imported. */
export function scratchFile(extension, text) {
  const path = resolve(`build/scratch/${randomUUID()}.${extension}`);
  mkdirSync("build/scratch", { recursive: true });
  writeFileSync(path, text);
  return path;
}

/** `main` runs in another process, so it can use only its argument. */
function source(main, before) {
  return `
    import assert from "node:assert/strict";
    import { once } from "node:events";
    import { writeSync } from "node:fs";
    ${before}
    const leasehold = await import("leasehold");
    const say = (line) => writeSync(1, line + "\\n");
    const block = (milliseconds) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
    await (${main})({ ...leasehold, client: new leasehold.Client(), assert, block, once, say, file: process.argv[1] });
  `;
}

class Program {
  errors = "";

  constructor(context, [program, ...args], env) {
    this.child = spawn(program, args, { env: { ...process.env, ...env }, stdio: ["ignore", "pipe", "pipe"] });
    this.lines = createInterface({ input: this.child.stdout })[Symbol.asyncIterator]();
    this.child.stderr.on("data", (piece) => {
      this.errors += piece;
    });
    /** Its exit code, or the signal that ended it. */
    this.ended = once(this.child, "close").then(([code, signal]) => code ?? signal);
    context.after(() => this.child.kill("SIGKILL"));
  }

  async line() {
    const { value, done } = await this.lines.next();
    if (done) assert.fail(`it ended with ${await this.ended}:\n${this.errors}`);
    return value;
  }

  async succeeds() {
    assert.equal(await this.ended, 0, this.errors);
  }
}

export async function eventually(what, condition) {
  for (const end = performance.now() + PATIENCE; performance.now() < end; await sleep(50)) {
    const result = await condition();
    if (result) return result;
  }
  assert.fail(`waited in vain for ${what}`);
}

export const waiters = (client, key, count) =>
  eventually(`${count} in line`, async () => (await client.get(key)).waiters === count);

export const runner = (client, job) =>
  eventually("a runner", async () => (await client.jobs()).some((each) => each.name === job && each.runners.length));

/** Waits until the key is free, and gives the event that freed it. */
export async function freed(client, key) {
  await eventually("the key to be free", async () => (await client.get(key)).holders.length === 0);
  return eventually("its event", async () =>
    (await client.history({ key })).find((event) => event.holder?.state === "ended"),
  );
}
