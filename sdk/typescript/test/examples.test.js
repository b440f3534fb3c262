import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { describe } from "node:test";
import { promisify } from "node:util";
import { transformSync } from "esbuild";
import { eventually, runner, scratchFile, test } from "./support.js";

const execute = promisify(execFile);

function blocks(page, language) {
  const text = readFileSync(page, "utf8");
  const found = [...text.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, "gms"))].map((match) => match[1]);
  assert.ok(found.length > 0, `${page} has no ${language}`);
  return found;
}

/** What the examples take for granted. */
const GIVEN = `
  import type { Handover as Saved } from "leasehold";
  const saved: Saved[] = [];
  const store = { put: async (lease: Saved) => saved.push(lease), get: async () => saved[0] as Saved };
  async function buildReport(_token: number, signal: AbortSignal) { signal.throwIfAborted(); }
  function show(..._values: unknown[]) {}
`;

/** In real use the runner has long been there. */
const AWAIT_RUNNER = "while (!(await client.jobs())[0]?.runners.length);";

describe("examples", { concurrency: true }, () => {
  for (const page of ["../../docs/typescript.md", "README.md"]) {
    test(`those of ${page} compile strictly, and run as one program`, async ({ run }) => {
      const program =
        GIVEN +
        blocks(page, "ts")
          .join("\n")
          .replace(/^.*client\.trigger/m, `${AWAIT_RUNNER}\n$&`);
      const options = "--ignoreConfig --strict --noEmit --module nodenext --target es2022 --types node".split(" ");
      await execute("node_modules/.bin/tsc", [...options, scratchFile("mts", program)]).catch((error) =>
        assert.fail(error.stdout),
      );
      const { code } = transformSync(program, { loader: "ts", target: "node20" });
      const example = run([process.execPath, scratchFile("mjs", code)]);
      await example.succeeds();
      assert.equal(example.errors, "");
    });
  }

  test("the cycle of docs/http.md gets the answers that it shows", async () => {
    const page = "../../docs/http.md";
    const script = blocks(page, "sh test").join("").replaceAll("localhost:7420", process.env.LEASEHOLD_ENDPOINT);
    const { stdout } = await execute("bash", ["-euc", script]);
    const answers = stdout.trim().split("\n").map(JSON.parse);
    const shown = blocks(page, "json").map(JSON.parse);
    assert.equal(answers.length, shown.length);
    // The page leaves fields out, and its ids, tokens and times are those of one run.
    const compare = (expected, actual) => {
      if (typeof expected === "object") for (const name in expected) compare(expected[name], actual[name]);
      else if (/^\d|…/.test(expected) && typeof expected === "string") assert.equal(typeof actual, "string");
      else assert.equal(actual, expected);
    };
    compare(shown, answers);
  });

  test("the Express app's button and schedule share a job across two copies", async ({ client, run }) => {
    const apps = [0, 1].map(() =>
      run([process.execPath, "examples/express.js"], { PORT: "0", REPORT_CRON: "*/3 * * * * *" }),
    );
    const urls = await Promise.all(apps.map((app) => app.line()));
    await runner(client, "report");
    const press = (url) => fetch(`${url}/report?region=north`, { method: "POST" });
    // Of two presses at once, one starts the run, unless the schedule has just done so.
    const page = await eventually("a press that wins beside one that is refused", async () => {
      const answers = await Promise.all(urls.map(press));
      const pages = await Promise.all(answers.map((answer) => answer.text()));
      const statuses = answers.map((answer) => answer.status);
      return statuses.includes(409) && pages[statuses.indexOf(200)];
    });
    assert.match(page, /^(rebuilt \w+ for north, with token \d+\n){3}succeeded\n$/);
    const scheduled = await eventually("a scheduled run", async () => {
      return (await client.job("report")).runs.find((each) => each.scheduled && each.state === "succeeded");
    });
    assert.deepEqual(scheduled.args, { region: "all" });
    for (const app of apps) app.child.kill("SIGTERM");
    for (const app of apps) await app.succeeds();
  });
});
