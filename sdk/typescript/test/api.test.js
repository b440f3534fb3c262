// What the conformance suite cannot see: the shapes that JavaScript gives and gets.

import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { readFileSync } from "node:fs";
import { describe } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { inspect } from "node:util";
import { buildSync } from "esbuild";
import { AlreadyDone, Client, Disabled, Held, Invalid, LeaseLost, NoSuchRun, Unavailable } from "leasehold";
import { startDevServer } from "leasehold/testing";
import { eventually, freed, runner, scratchFile, test, waiters } from "./support.js";

const UUID = /[0-9a-f]{8}-[0-9a-f]{4}-/;

describe("the API", { concurrency: 4 }, () => {
  test("a duration has a unit, and a wrong or misspelt option is refused", async ({ client }) => {
    for (const [ttl, milliseconds] of [
      ["1m 30s", 90_000],
      ["0.5m", 30_000],
      [{ minutes: 1, milliseconds: 5 }, 60_005],
    ]) {
      await client.withLock("k", { ttl, owner: undefined }, async () => {
        const [{ since, until }] = (await client.get("k")).holders;
        assert.equal(until - since, milliseconds);
      });
    }
    const durations = [30, "30", "", "-1s", "0s", "3 weeks", null, {}, { second: 5 }, { seconds: 1, minute: 1 }];
    const others = [
      { maxhold: "1s" },
      { once: "" },
      { limit: 0 },
      { shared: "no" },
      { metadata: { a: 1 } },
      { signal: {} },
    ];
    for (const options of [...durations.map((ttl) => ({ ttl })), ...others]) {
      await assert.rejects(client.lock("k", options), Invalid, inspect(options));
    }
    await assert.rejects(client.withLock("k", {}), Invalid);
    await assert.rejects(client.lockAll("ab"), Invalid);
    await assert.rejects(client.check("k", 2 ** 53), Invalid);
    const settings = [{ endpoint: "a:b" }, { timeout: 5 }, { caCert: scratchFile("pem", "") }, { apiKey: "two words" }];
    for (const options of settings) assert.throws(() => new Client(options), Invalid, inspect(options));
  });

  test("only the handover shows a lease id, and nothing shows the API key", async ({ client }) => {
    const [lease, set] = [await client.lock("k"), await client.lockAll(["a", "b"])];
    const held = await client.lock("k", { wait: "0s" }).catch((error) => error);
    const promise = await client.withLock("other", () => [sleep(0)]);
    const all = [lease, set, held, promise, new Client({ apiKey: "hunter2" })];
    const shown = inspect(all, { showHidden: true, getters: true, depth: null }) + JSON.stringify(all);
    assert.doesNotMatch(shown.replaceAll(client.namespace, ""), UUID);
    assert.doesNotMatch(shown, /hunter2/);
    assert.match(lease.detach().leaseId, UUID);
  });

  test("tryLock gives null only if the key is held, and errors have their classes", async ({ client }) => {
    const holder = await client.tryLock("k", { owner: "ada" });
    assert.equal(await client.tryLock("k"), null);
    const held = await client.lock("k", { wait: "0s" }).catch((error) => error);
    assert.ok(held instanceof Held && held.since instanceof Date);
    assert.deepEqual([held.key, held.owner, held.token], ["k", "ada", holder.token]);
    assert.equal((await client.disable("off", { reason: "why" })).disabledReason, "why");
    await assert.rejects(client.tryLock("off"), Disabled);
    assert.equal((await client.enable("off")).disabled, false);
  });

  test("a callback's end is its outcome, and leaving a block is none", async ({ client, warnings }) => {
    const failure = new Error(`bad\0${"é".repeat(2000)}`);
    await assert.rejects(
      client.withLock("k", { once: "v1" }, () => Promise.reject(failure)),
      failure,
    );
    assert.equal((await freed(client, "k")).message, `bad ${"é".repeat(510)}`);
    await (await client.lock("k", { once: "v1" }))[Symbol.asyncDispose]();
    assert.match(warnings.join(), /mark is not done/);
    assert.equal(await client.withLock("k", { once: "v1" }, () => 7), 7);
    await assert.rejects(client.lock("k", { once: "v1" }), AlreadyDone);
    assert.deepEqual(await client.marks(), [{ key: "k", once: "v1", until: undefined }]);
    assert.equal(await client.forget("k", "v1"), true);
  });

  test("a loss interrupts Node's own functions, and comes out as LeaseLost", async ({ client }) => {
    const work = async ({ key, token, signal }) => {
      await client.revoke(key, token);
      await sleep(600_000, undefined, { signal });
    };
    await assert.rejects(client.withLock("k", { ttl: "6s" }, work), LeaseLost);
  });

  test("leaving a block throws a loss, unless check has just done so", async ({ client }) => {
    const leases = await client.claim(["a", "b"], { maxHold: "3s" });
    await eventually("the losses", () => leases.every((lease) => lease.lost));
    await assert.rejects(leases[0][Symbol.asyncDispose](), LeaseLost);
    assert.throws(leases[1].check, LeaseLost);
    await leases[1][Symbol.asyncDispose]();
  });

  test("a signal's reason is thrown, and no call leaves a listener on it", async ({ client }) => {
    const [stop, reason] = [new AbortController(), new Error("enough")];
    const { signal } = stop;
    await client.lock("k", { signal });
    assert.equal(getEventListeners(signal, "abort").length, 0);
    const updates = client.watch({ key: "other", signal });
    await updates.next();
    const calls = [client.lock("k", { signal }), updates.next()].map((call) => assert.rejects(call, reason));
    await waiters(client, "k", 1);
    stop.abort(reason);
    await Promise.all([...calls, assert.rejects(client.get("k", { signal }), reason)]);
  });

  test("a watch resumes from a revision, and observe gives each leader", async ({ client }) => {
    const leaders = client.observe("k");
    const next = async () => (await leaders.next()).value?.owner;
    assert.equal(await next(), undefined);
    await client.withLock("k", { owner: "ada" }, async () => {
      assert.deepEqual([await next(), (await client.leader("k")).owner], ["ada", "ada"]);
    });
    assert.equal(await next(), undefined);
    await leaders.return();
    const [released, acquired] = await client.history({ key: "k" });
    assert.deepEqual((await client.watch({ after: acquired.revision }).next()).value, released);
    assert.equal((await client.holdersAt("k", new Date(acquired.time.getTime() + 1)))[0].owner, "ada");
  });

  test("a lease that is not renewed is handed from one invocation to the next", async ({ client, start }) => {
    const first = start(async ({ client, say }) => {
      const lease = await client.lock("k", { ttl: "1m", renew: false });
      say(JSON.stringify(lease.detach()));
    });
    const handover = JSON.parse(await first.line());
    await first.succeeds();
    const [before] = (await client.get("k")).holders;

    const second = await client.resume(handover, { renew: false });
    assert.ok((await client.get("k")).holders[0].until > before.until);
    const third = await client.resume(second.detach());
    assert.deepEqual([second.lost, third.token], [true, before.token]);
    await assert.rejects(new Client().resume(handover), Invalid);
    await third.release({ succeeded: true });
    await assert.rejects(client.resume(handover), LeaseLost);
  });

  test("a resumed lease that reaches its maxHold says so", async ({ client }) => {
    const lease = await client.resume((await client.lock("k", { ttl: "10m", maxHold: "5s" })).detach());
    await eventually("the loss", () => lease.lost);
    assert.throws(lease.check, /maxHold/);
  });

  test("the end of a flood of output is kept, and read later by the run's id", async ({ client }) => {
    const stop = new AbortController();
    const serving = client.serve(
      "job",
      { keepOutput: true, params: { a: null, b: "2" }, signal: stop.signal },
      (lease) => {
        lease.write(Buffer.alloc(1 << 20, "x"));
        for (let line = 0; line < 20_000; line++) lease.write(`é${line}\n`);
      },
    );
    await runner(client, "job");
    const id = await client.trigger("job", { args: { a: "1" } });
    const { state, args } = await client.finished("job", id);
    assert.deepEqual(
      [state, args, (await client.job("job")).params],
      ["succeeded", { a: "1", b: "2" }, { a: null, b: "2" }],
    );

    const { output, skipped } = (await client.follow("job", id).next()).value;
    const all = Buffer.from(Array.from({ length: 20_000 }, (_, line) => `é${line}\n`).join(""));
    assert.deepEqual([output, skipped], [all.subarray(-65_536).toString(), (1 << 20) + all.length - 65_536]);
    await assert.rejects(client.finished("job", "no-such-run"), NoSuchRun);
    stop.abort();
    await serving;
    assert.equal(await client.deleteJob("job"), true);
  });

  test("addresses are ranked as the manual's table says", async () => {
    const [built] = buildSync({ entryPoints: ["src/engine/name.ts"], format: "esm", write: false }).outputFiles;
    const { rank } = await import(scratchFile("mjs", built.text));
    const page = readFileSync("../../docs/writing-a-client.md", "utf8");
    const rows = page.split("\n").filter((line) => line.startsWith("| `") && line.includes("fd00::1"));
    assert.equal(rows.length, 3);
    for (const row of rows) {
      const [namespace, , ...order] = row.match(/(?<=`)[\w.:]+(?=`)/g);
      assert.deepEqual(rank(order.toReversed(), namespace), order);
    }
  });

  test("a private server gives each client a namespace, and stops", async () => {
    const server = await startDevServer();
    try {
      for (const client of [server.client(), server.client()]) (await client.tryLock("k")).detach();
    } finally {
      await server.stop();
    }
    await assert.rejects(server.client({ timeout: "100ms" }).tryLock("k"), Unavailable);
  });
});
