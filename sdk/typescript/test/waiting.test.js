import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { describe } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Client } from "leasehold";
import { eventually, test, waiters } from "./support.js";

// fetch gives up after 300 s. The client repeats a waiting call every 20 s, so the short wait takes the same path.
const LONG_WAIT = process.env.LEASEHOLD_TEST_FULL_SIZE ? 320_000 : 22_000;

describe("waiting", { concurrency: true }, () => {
  const longWait = async ({ client, warnings }) => {
    const holder = await client.lock("k");
    const first = client.lock("k", { owner: "first" });
    await waiters(client, "k", 1);
    const second = client.lock("k", { owner: "second" });
    await waiters(client, "k", 2);
    await sleep(LONG_WAIT);
    await holder.release();
    const next = await Promise.race([first, second]);
    assert.equal((await client.get("k")).holders[0].owner, "first");
    await next.release();
    await (await second).release();
    assert.deepEqual(warnings, []);
  };
  test("a wait outlasts any one request, and keeps its place", longWait, LONG_WAIT + 120_000);

  test("more waiters than a pool has connections hold up no renewal", async ({ client, start }) => {
    const program = start(async ({ client, assert, once, say }) => {
      (await import("node:http")).globalAgent.maxSockets = 1;
      const holder = await client.lock("k", { ttl: "6s" });
      let [inside, turns] = [0, 0];
      const work = async () => {
        assert.equal(++inside, 1);
        await new Promise(setImmediate);
        [inside, turns] = [0, turns + 1];
      };
      // Node's agents keep 256 connections.
      const all = Promise.all(Array.from({ length: 260 }, () => client.withLock("k", work)));
      await once(process, "SIGUSR2");
      await holder.release();
      await all;
      say(turns);
    });
    await waiters(client, "k", 260);
    await sleep(7000);
    program.child.kill("SIGUSR2");
    assert.equal(await program.line(), "260");
  });

  test("a burst of calls reaches a slow server in turns, and can be cancelled before that", async ({ context }) => {
    const arrivals = [];
    const silent = createServer((socket) => {
      arrivals.push(performance.now());
      socket.on("error", () => {}).resume();
    });
    await once(silent.listen(0, "127.0.0.1"), "listening");
    context.after(() => silent.close());
    const client = new Client({ endpoint: `127.0.0.1:${silent.address().port}`, timeout: "10m" });
    const [stops, began] = [Array.from({ length: 2000 }, () => new AbortController()), performance.now()];
    const calls = stops.map(({ signal }) => assert.rejects(client.get("k", { signal }), { name: "AbortError" }));
    await eventually("the fifth turn", () => arrivals.length > 4 * 128);
    for (const stop of stops) stop.abort();
    await Promise.all(calls);
    assert.ok(arrivals[4 * 128] - began > 950);
  });

  test("more waiters than the process has file descriptors hold up no renewal", async ({ start }) => {
    const main = async ({ Client, assert, Unavailable }) => {
      const client = new Client({ timeout: "8s" });
      const holder = await client.lock("k", { ttl: "6s" });
      const waits = Array.from({ length: 200 }, () => client.lock("k"));
      await assert.rejects(Promise.race(waits), Unavailable);
      holder.check();
      assert.ok((await client.get("k")).waiters >= 10);
      process.exit(0);
    };
    await start(main, { runtime: ["prlimit", "--nofile=128", process.execPath] }).succeeds();
  });
});
