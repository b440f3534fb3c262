import assert from "node:assert/strict";
import { describe } from "node:test";
import { eventually, freed, runner, test } from "./support.js";

describe("a blocked event loop", { concurrency: true }, () => {
  test("check is right at once, although no timer has fired", async ({ start }) => {
    await start(async ({ client, assert, block, LeaseLost }) => {
      const lease = await client.lock("k", { ttl: "10m", maxHold: "3s" });
      const { signal } = lease;
      block(3000);
      assert.equal(signal.aborted, false, "the event loop has run");
      assert.throws(() => lease.check(), LeaseLost);
      assert.deepEqual([signal.aborted, lease.lost, lease.remainingMs], [true, true, 0]);
      assert.match(signal.reason.message, /maxHold/);
    }).succeeds();
  });

  test("work that blocks for longer than the TTL keeps its lease", async ({ client, start }) => {
    await start(async ({ client, block }) => {
      await client.withLock("k", { ttl: "4s" }, (lease) => {
        block(6000);
        lease.check();
      });
    }).succeeds();
    assert.equal((await freed(client, "k")).outcome, "succeeded");
  });

  test("a run that never yields reports its progress and output, and learns of a stop", async ({ client, start }) => {
    start(async ({ client, block }) => {
      await client.serve("job", { keepOutput: true, ttl: "10m" }, (lease) => {
        lease.write("begun\n");
        lease.progress(7, "é".repeat(150));
        for (;;) {
          block(10);
          lease.check();
        }
      });
    });
    await runner(client, "job");
    const id = await client.trigger("job");
    let [output, last] = [""];
    for await (const update of client.follow("job", id)) {
      [output, last] = [output + update.output, update.run];
      if (output && last.progress && !last.stoppedBy) await client.stopRun("job", id);
    }
    assert.deepEqual(last.progress, { fraction: 1, message: "é".repeat(100) });
    assert.match(output, /^begun\nLeaseLost: .*stopped.*\n +at /);
  });
});

describe("fake timers", { concurrency: true }, () => {
  const throughFakeTime = async ({ client, assert, block, Held }) => {
    const lease = await client.lock("k", { ttl: "4s" });
    globalThis.advance(3_600_000);
    lease.check();
    // With the fake clock stopped, waits still end, renewals go on, and deadlines pass.
    const brief = await client.lock("brief", { ttl: "2s", renew: false });
    await assert.rejects(client.lock("k", { wait: "3s" }), Held);
    block(2000);
    assert.deepEqual([lease.lost, brief.lost, await client.check("k", lease.token)], [false, true, true]);
    await lease.release();
  };
  const kinds = {
    "those of Jest, Vitest and Sinon": `
      import FakeTimers from "@sinonjs/fake-timers";
      const toFake = ["setTimeout", "clearTimeout", "setInterval", "setImmediate", "Date", "hrtime", "performance"];
      const clock = FakeTimers.install({ toFake });
      globalThis.advance = (time) => clock.tick(time);`,
    "those of node:test": `
      import { mock } from "node:test";
      mock.timers.enable();
      globalThis.advance = (time) => mock.timers.tick(time);`,
  };
  for (const [kind, before] of Object.entries(kinds)) {
    test(`${kind} change nothing, even if installed before the import`, async ({ client, start }) => {
      await start(throughFakeTime, { before }).succeeds();
      await eventually("the release", async () => (await client.history({ key: "k", kinds: ["released"] })).length);
    });
  }
});
