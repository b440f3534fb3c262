// The client before a server that lacks something. A small proxy takes that out of a real server's answers.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { describe } from "node:test";
import { Client } from "leasehold";
import { runner, test } from "./support.js";

/** `edit` gets the method and the real answer. It may change the answer, or give another status. */
async function clientThrough(context, { namespace }, edit) {
  const proxy = createServer(async (request, response) => {
    const call = { method: "POST", headers: { "content-type": "application/json" }, body: await text(request) };
    const answer = await fetch(`http://${process.env.LEASEHOLD_ENDPOINT}${request.url}`, call);
    const body = await answer.json();
    response.writeHead(edit(request.url.split("/")[2], body) ?? answer.status).end(JSON.stringify(body));
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  context.after(() => proxy.close().closeAllConnections());
  return new Client({ endpoint: `127.0.0.1:${proxy.address().port}`, namespace, logger: { info() {}, warn() {} } });
}

async function runOnce(client, options, work) {
  const stop = new AbortController();
  const serving = client.serve("job", { ...options, signal: stop.signal }, work);
  await runner(client, "job");
  const updates = [];
  for await (const update of client.follow("job", await client.trigger("job"))) updates.push(update);
  stop.abort();
  await serving;
  return updates;
}

describe("a server that holds something back", { concurrency: true }, () => {
  test("a run that comes without its arguments fails, and its work is not done", async ({ client, context }) => {
    const older = await clientThrough(context, client, (method, answer) => {
      if (method === "NextRun") delete answer.run?.args;
    });
    const { run } = (await runOnce(older, { params: { depth: "1" } }, () => assert.fail("it worked"))).at(-1);
    assert.equal(run.state, "failed");
    assert.equal(run.message, "the run came without the argument depth: a server is older than 0.1.2");
  });

  test("a caller that may not read output still follows the run", async ({ client, context }) => {
    const viewer = await clientThrough(context, client, (method) => (method === "ReadOutput" ? 403 : undefined));
    const updates = await runOnce(viewer, { keepOutput: true }, (lease) => lease.write("secret"));
    assert.deepEqual([updates.at(-1).run.state, updates.map((update) => update.output).join("")], ["succeeded", ""]);
  });
});
