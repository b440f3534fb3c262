// An Express app whose button and schedule share one job. Run as many copies as you like: one run goes on at a time.

import { setTimeout as sleep } from "node:timers/promises";
import express from "express";
import { Client, Held } from "leasehold";

const client = new Client();
const app = express();

async function rebuild({ args, signal, token, progress, write }) {
  const parts = ["orders", "refunds", "totals"];
  for (const [done, part] of parts.entries()) {
    progress(done / parts.length, part);
    // Real work goes here. Give it the signal, and send the token with each write.
    await sleep(200, undefined, { signal });
    write(`rebuilt ${part} for ${args.region}, with token ${token}\n`);
  }
}

app.get("/", (_request, response) => {
  response.send('<form method="post" action="/report"><button>Rebuild the report</button></form>');
});

// Put your own authentication before this route, and give the user's name as `onBehalfOf`.
app.post("/report", async (request, response) => {
  try {
    const { region } = request.query;
    const id = await client.trigger("report", { args: region ? { region } : {} });
    response.redirect(303, `/report/${id}`);
  } catch (error) {
    if (!(error instanceof Held)) throw error;
    response.status(409).type("text").send("The report is already being rebuilt.\n");
  }
});

app.get("/report/:id", async (request, response) => {
  const gone = new AbortController();
  response
    .type("text")
    .set("x-content-type-options", "nosniff")
    .on("close", () => gone.abort());
  try {
    let state;
    for await (const { run, output } of client.follow("report", request.params.id, { signal: gone.signal })) {
      response.write(output);
      state = run.state;
    }
    response.end(`${state}\n`);
  } catch (error) {
    if (!gone.signal.aborted) throw error;
  }
});

const stop = new AbortController();
for (const name of ["SIGINT", "SIGTERM"]) process.once(name, () => stop.abort());

const server = app.listen(process.env.PORT ?? 3000, "127.0.0.1", () => {
  console.log(`http://127.0.0.1:${server.address().port}`);
});
const cron = process.env.REPORT_CRON ?? "0 2 * * *";
await client.serve("report", { cron, params: { region: "all" }, keepOutput: true, signal: stop.signal }, rebuild);
server.close();
