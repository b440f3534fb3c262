import assert from "node:assert/strict";
import { describe } from "node:test";
import { eventually, freed, runner, scratchFile, test, waiters } from "./support.js";

describe("the life of a process", { concurrency: 4 }, () => {
  test("it does not exit in the middle of a wait, nor of work that awaits only its signal", async ({
    client,
    start,
  }) => {
    const holder = await client.lock("k");
    const program = start(({ client, once, say }) => {
      const work = (lease) => {
        say(lease.token);
        return once(lease.signal, "abort");
      };
      client.withLock("k", { ttl: "6s" }, work).catch((error) => say(error.name));
    });
    await waiters(client, "k", 1);
    await holder.release();
    await client.revoke("k", Number(await program.line()));
    assert.equal(await program.line(), "LeaseLost");
    await program.succeeds();
  });

  test("an idle client does not keep it alive, and what it holds is released", async ({ client, start }) => {
    await start(async ({ client }) => {
      await client.lock("k", { ttl: "10m" });
      for await (const _ of client.watch()) break;
      await client.watch().next();
    }).succeeds();
    assert.deepEqual(await client.list(), []);
  });

  test("a lease that is not renewed outlasts a clean exit, also once it is resumed", async ({ client, start }) => {
    const handover = (await client.lock("handed", { ttl: "10m" })).detach();
    const main = async ({ client }) => {
      await client.lock("taken", { ttl: "10m", renew: false });
      await client.resume(JSON.parse(process.env.HANDOVER), { renew: false });
    };
    await start(main, { env: { HANDOVER: JSON.stringify(handover) } }).succeeds();
    assert.equal((await client.list()).length, 2);
  });

  test("process.exit waits for a release that nobody awaits", async ({ client, start }) => {
    await start(async ({ client }) => {
      for (const lease of await client.claim([..."abcdefghij"], { ttl: "10m" })) lease.release({ succeeded: true });
      process.exit(0);
    }).succeeds();
    await eventually("the releases", async () => (await client.list()).length === 0);
  });

  test("what NODE_OPTIONS preloads does not run in the client's thread", async ({ start }) => {
    const preload = scratchFile("cjs", `require("node:assert").ok(require("node:worker_threads").isMainThread);`);
    const env = { NODE_OPTIONS: `--require ${JSON.stringify(preload)}` };
    await start(({ client }) => client.withLock("k", () => {}), { env }).succeeds();
  });

  for (const signal of ["SIGINT", "SIGTERM"]) {
    test(`${signal} with no handler ends it at once: it leaves the line, and its lease runs out`, async ({
      client,
      start,
    }) => {
      await client.lock("taken");
      const program = start(({ client }) => client.withLock("k", { ttl: "4s" }, () => client.lock("taken")));
      await waiters(client, "taken", 1);
      program.child.kill(signal);
      assert.equal(await program.ended, signal);
      await waiters(client, "taken", 0);
      assert.equal((await freed(client, "k")).kind, "expired");
    });

    test(`${signal} with a handler ends a wait, a term and a runner in good order`, async ({ client, start }) => {
      await client.lock("taken");
      const main = async ({ client, assert, once, say }) => {
        const stop = new AbortController();
        const { signal } = stop;
        process.once(process.env.SIGNAL, () => stop.abort());
        const lead = async (term) => {
          say("leading");
          await once(term.signal, "abort");
          assert.equal(await client.check("leader", term.token), true);
        };
        await Promise.all([
          assert.rejects(client.lock("taken", { signal }), { name: "AbortError" }),
          client.lead("leader", { ttl: "10m", signal }, lead),
          client.serve("job", { signal }, () => {}),
        ]);
      };
      const program = start(main, { env: { SIGNAL: signal } });
      await Promise.all([program.line(), waiters(client, "taken", 1), runner(client, "job")]);
      program.child.kill(signal);
      await program.succeeds();
      assert.equal(program.errors, "");
      assert.deepEqual([(await client.get("taken")).waiters, (await client.job("job")).runners], [0, []]);
      assert.equal((await freed(client, "leader")).outcome, "succeeded");
    });
  }

  test("an unhandled rejection ends it, and leaves its lease to run out with the mark undone", async ({
    client,
    start,
  }) => {
    const program = start(({ client }) => {
      return client.withLock(
        "k",
        { ttl: "4s", once: "v1" },
        () => new Promise(() => Promise.reject(new Error("oops"))),
      );
    });
    assert.equal(await program.ended, 1);
    assert.match(program.errors, /oops/);
    assert.deepEqual([(await freed(client, "k")).kind, await client.marks()], ["expired", []]);
  });

  test("process.exit in the middle of work leaves its lease to run out", async ({ client, start }) => {
    await start(({ client }) => client.withLock("k", { ttl: "10m" }, () => process.exit(0))).succeeds();
    assert.equal((await client.get("k")).holders.length, 1);
  });

  test("the workers of a cluster and worker threads all take turns", async ({ client, start }) => {
    const main = async ({ client, assert, once, file }) => {
      const { default: cluster } = await import("node:cluster");
      const { Worker, isMainThread } = await import("node:worker_threads");
      const { open, rm } = await import("node:fs/promises");
      const others = cluster.isPrimary && isMainThread ? [cluster.fork(), cluster.fork(), new Worker(file)] : [];
      const ends = others.map((other) => once(other, "exit"));
      for (let turn = 0; turn < 10; turn++) {
        await client.withLock("k", async () => {
          const path = `build/scratch/${client.namespace}`;
          await (await open(path, "wx")).close();
          await rm(path);
        });
      }
      for (const [code] of await Promise.all(ends)) assert.equal(code, 0);
      cluster.worker?.disconnect();
    };
    await start(main).succeeds();
    const releases = await client.history({ kinds: ["released"] });
    assert.equal(releases.filter((event) => event.outcome === "succeeded").length, 40);
    assert.equal(new Set(releases.map((event) => event.holder.owner)).size, 3);
  });

  test("the lease of a terminated worker thread is no longer renewed", async ({ client, start }) => {
    const program = start(async ({ client, once, say, file }) => {
      const { Worker, parentPort } = await import("node:worker_threads");
      if (parentPort) return client.withLock("k", { ttl: "4s" }, () => new Promise(() => parentPort.postMessage(0)));
      const worker = new Worker(file);
      await once(worker, "message");
      await worker.terminate();
      say("terminated");
      await client.withLock("k", () => {});
    });
    await program.line();
    await program.succeeds();
    assert.equal((await client.history({ kinds: ["expired"] })).length, 1);
  });
});
