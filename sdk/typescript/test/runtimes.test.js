import assert from "node:assert/strict";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { describe } from "node:test";
import { buildSync } from "esbuild";
import { freed, scratchFile, test, waiters } from "./support.js";

const COMMONJS = `
  const { Client } = require("leasehold");
  const { FakeClient } = require("leasehold/testing");
  new FakeClient().withLock("k", () => new Client().withLock("k", () => {}));`;

describe("ways to load and run it", { concurrency: true }, () => {
  for (const runtime of [["bun"], ["deno", "run", "--allow-net", "--allow-env", "--allow-sys", "--allow-read"]]) {
    test(`${runtime[0]} waits for a lock, keeps it while blocked, and releases as it ends`, async ({
      client,
      start,
    }) => {
      const holder = await client.lock("k");
      const main = async ({ client, assert, block }) => {
        const brief = await client.lock("brief", { ttl: "4s", renew: false });
        await client.withLock("k", { ttl: "4s" }, async (lease) => {
          await assert.rejects(client.lock("k"), { name: "AlreadyHolding" });
          block(5000);
          assert.deepEqual([lease.lost, brief.lost, lease.remainingMs < 4000], [false, true, true]);
        });
        await client.lock("left", { ttl: "10m" });
      };
      const program = start(main, { runtime, env: { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" } });
      await Promise.race([waiters(client, "k", 1), program.line()]);
      await holder.release();
      await program.succeeds();
      assert.deepEqual([(await freed(client, "k")).outcome, await client.list()], ["succeeded", []]);
    });
  }

  // With the flag, it stands for Jest and for Node before 20.19.
  for (const flags of [[], ["--no-experimental-require-module"]]) {
    test(`require loads it as ${flags.length ? "CommonJS" : "an ES module"}`, async ({ client, run }) => {
      await run([process.execPath, ...flags, scratchFile("cjs", COMMONJS)]).succeeds();
      assert.equal((await freed(client, "k")).outcome, "succeeded");
    });
  }

  test("it works from a minified bundle of one file", async ({ client, run, context }) => {
    const directory = mkdtempSync(`${tmpdir()}/leasehold-bundle-`);
    context.after(() => rmSync(directory, { recursive: true }));
    const [entryPoints, outfile] = [[scratchFile("cjs", COMMONJS)], `${directory}/handler.cjs`];
    buildSync({ entryPoints, outfile, bundle: true, minify: true, platform: "node" });
    await run([process.execPath, outfile]).succeeds();
    assert.equal((await freed(client, "k")).outcome, "succeeded");
  });
});
