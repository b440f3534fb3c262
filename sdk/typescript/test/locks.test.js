// The rules of locks, on the real service and on FakeClient alike.

import assert from "node:assert/strict";
import { once } from "node:events";
import { describe } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { AlreadyDone, AlreadyHolding, Client, Held, Invalid, LeaseLost } from "leasehold";
import { FakeClient } from "leasehold/testing";
import { eventually, test, waiters } from "./support.js";

const nothing = () => {};

function onBoth(name, body) {
  test(`${name}: real`, ({ client }) => {
    return body(client, async (key) => client.revoke(key, (await client.leader(key)).token, { immediate: true }));
  });
  test(`${name}: fake`, () => {
    const fake = new FakeClient();
    return body(fake, (key) => fake.lose(key));
  });
}

describe("locks", { concurrency: 4 }, () => {
  onBoth("a held key is shown and refused until it is released", async (client) => {
    const lease = await client.lock("a/k", { owner: "ada", metadata: { a: "b" } });
    const held = await client.lock("a/k", { wait: "100ms" }).catch((error) => error);
    assert.ok(held instanceof Held && held.since < held.until);
    assert.deepEqual([held.key, held.owner, held.token, held.waiters], ["a/k", "ada", lease.token, 0]);
    const [{ holders }] = await client.list("a/");
    const { since: _, until: __, ...holder } = holders[0];
    const { key, token } = lease;
    assert.deepEqual(holder, { key, token, owner: "ada", shared: false, state: "held", metadata: { a: "b" } });
    assert.deepEqual([await client.check(key, token), await client.tryLock(key)], [true, null]);
    assert.deepEqual(await client.list("b/"), []);
    await lease.release();
    assert.deepEqual([await client.check(key, token), await client.list()], [false, []]);
    assert.ok((await client.tryLock(key)).token > token);
  });

  onBoth("waiters go in order, no reader passes a writer, and one that aborts leaves", async (client) => {
    const [reader, stop, order] = [await client.lock("k", { shared: true }), new AbortController(), []];
    const all = [];
    for (const [index, options] of [{}, { signal: stop.signal }, { shared: true }, {}].entries()) {
      all.push(client.withLock("k", options, () => order.push(index)));
      await waiters(client, "k", index + 1);
    }
    const ended = Promise.allSettled(all);
    stop.abort();
    await waiters(client, "k", 3);
    await reader.release();
    await ended;
    assert.deepEqual(order, [0, 2, 3]);
  });

  onBoth("the smallest limit of a semaphore counts", async (client) => {
    for (const limit of [3, 2]) await client.lock("k", { limit });
    assert.equal(await client.tryLock("k", { limit: 3 }), null);
  });

  onBoth("a lost lease tells its holder, frees its key and marks nothing", async (client, lose) => {
    const work = ({ signal }) => Promise.all([once(signal, "abort"), lose("k")]);
    await assert.rejects(client.withLock("k", { ttl: "6s", once: "v1" }, work), LeaseLost);
    assert.ok(await client.tryLock("k", { once: "v1" }));
  });

  onBoth("only a success marks once, and only for as long as it is remembered", async (client) => {
    await (await client.lock("k", { once: "v1" })).release({ succeeded: false });
    await client.withLock("k", { once: "v1" }, nothing);
    await assert.rejects(client.lock("k", { once: "v1" }), AlreadyDone);
    assert.deepEqual(await client.claim(["k"], { once: "v1" }), []);
    await client.withLock("k", { once: "v2", remember: "100ms" }, nothing);
    await eventually("the mark's end", async () => (await client.claim(["k"], { once: "v2" })).length);
  });

  onBoth("several keys are all or none, and a claim takes what is free", async (client) => {
    const set = await client.lockAll(["a", "b"]);
    await assert.rejects(client.lockAll(["c", "b"], { wait: "0s" }), Held);
    const claimed = await client.claim(["a", "d", "c", "e"], { count: 2 });
    assert.deepEqual([...set.tokens.keys(), ...claimed.map(({ key }) => key)], ["a", "b", "d", "c"]);
  });

  onBoth("a lease is renewed, unless it is told not to be or reaches its maxHold", async (client) => {
    const kept = await client.resume((await client.lock("kept", { ttl: "4s" })).detach());
    const ending = [await client.lock("a", { ttl: "4s", renew: false }), await client.lock("b", { maxHold: "4s" })];
    await client.lockAll(["a", "b"]);
    assert.deepEqual([kept.lost, ...ending.map(({ lost }) => lost)], [false, true, true]);
    const handover = kept.detach();
    await (await client.resume(handover)).release();
    await assert.rejects(client.resume(handover), LeaseLost);
  });

  onBoth("minHold outlasts a release", async (client) => {
    await client.withLock("k", { minHold: "10m" }, nothing);
    assert.deepEqual([await client.tryLock("k"), (await client.get("k")).holders[0].state], [null, "cooling"]);
  });

  onBoth("a leader that loses its term stands again", async (client, lose) => {
    const [stop, tokens] = [new AbortController(), []];
    await client.lead("k", { ttl: "6s", signal: stop.signal }, ({ token, signal }) => {
      return tokens.push(token) === 1 ? Promise.all([once(signal, "abort"), lose("k")]) : stop.abort();
    });
    assert.ok(tokens[1] > tokens[0]);
  });

  onBoth("a bad key or time is refused", async (client) => {
    for (const key of [" k", "k\n", "é".repeat(257)]) await assert.rejects(client.lock(key), Invalid);
    for (const times of [{ ttl: "99ms" }, { maxHold: "99ms" }]) await assert.rejects(client.lock("k", times), Invalid);
    await assert.rejects(client.lockAll([]), Invalid);
  });

  test("a fake tells of a loss at once, says what it lacks, and reads no variable", async ({ start }) => {
    const main = async ({ assert }) => {
      process.env.LEASEHOLD_CA_CERT = "/no/such/file";
      const { FakeClient } = await import("leasehold/testing");
      const fake = new FakeClient();
      const { signal } = await fake.lock("k");
      assert.ok(await new FakeClient().tryLock("k"));
      await fake.lose("k");
      assert.equal(signal.aborted, true);
      await assert.rejects(fake.lose("k"), /nobody holds/);
      for (const call of [() => fake.watch().next(), () => fake.serve("j", () => {}), () => fake.finished("j", "r")]) {
        await assert.rejects(call, /a FakeClient has no/);
      }
    };
    await start(main).succeeds();
  });
});

describe("work that asks for its own key", { concurrency: 4 }, () => {
  test("gets an error, from any depth and any client of that namespace", async ({ client }) => {
    await client.withLock("k", async () => {
      await sleep(1);
      await (await client.lockAll(["a", "b"])).use(async () => {
        await assert.rejects(new Client({ namespace: client.namespace }).lock("k"), AlreadyHolding);
        await assert.rejects(client.lockAll(["c", "b"], { shared: true }), AlreadyHolding);
      });
      assert.equal(await client.tryLock("k"), null);
      await new Client({ namespace: `${client.namespace}-2` }).withLock("k", nothing);
    });
  });

  test("waits if it sets a limit, and is free to ask once its lease has ended", async ({ client }) => {
    const { soon, later } = await client.withLock("k", async () => {
      const soon = client.withLock("k", { wait: "1m" }, () => "soon");
      await waiters(client, "k", 1);
      return { soon, later: soon.then(() => client.withLock("k", () => "later")) };
    });
    assert.deepEqual([await soon, await later], ["soon", "later"]);
  });

  test("shares it until a semaphore is full or a writer waits", async ({ client }) => {
    const twice = (options, work) => client.withLock("k", options, () => client.withLock("k", options, work));
    await twice({ limit: 2 }, () => assert.rejects(client.lock("k", { limit: 3 }), AlreadyHolding));
    const { writer } = await twice({ shared: true }, async () => {
      await assert.rejects(client.lock("k"), AlreadyHolding);
      const writer = client.lock("k", { wait: "1m" });
      await waiters(client, "k", 1);
      await assert.rejects(client.lock("k", { shared: true }), AlreadyHolding);
      return { writer };
    });
    await writer;
  });
});
