// Runs the tests against one private server. Arguments go to `node --test`, such as --test-name-pattern=cluster.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, rmSync } from "node:fs";
import { startDevServer } from "leasehold/testing";

// The developer's own settings may be those of a real service.
for (const name of Object.keys(process.env)) if (/^LEASEHOLD_(?!TEST_)/.test(name)) delete process.env[name];

const server = await startDevServer();
const files = readdirSync("test").filter((name) => name.endsWith(".test.js"));
// The tests mostly wait, so more of them run than there are cores.
const options = ["--test", "--test-concurrency=4", "--test-reporter=spec", ...process.argv.slice(2)];
const tests = spawn(process.execPath, [...options, ...files.map((name) => `test/${name}`)], {
  env: { ...process.env, LEASEHOLD_ENDPOINT: server.endpoint },
  stdio: "inherit",
});
process.exitCode = (await once(tests, "exit"))[0] ?? 1;
await server.stop();
rmSync("build/scratch", { recursive: true, force: true });
