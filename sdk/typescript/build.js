// Builds the package into dist/, and the conformance driver and the benchmark into build/.

import { execFileSync } from "node:child_process";
import { rmSync, writeFileSync } from "node:fs";
import { buildSync } from "esbuild";

const common = { bundle: true, platform: "node", target: "node20", logLevel: "warning" };
rmSync("dist", { recursive: true, force: true });

// The engine goes into the package as text, so that its thread starts however a user's bundler moves files.
const engine = buildSync({ ...common, entryPoints: ["src/engine/main.ts"], format: "cjs", write: false });
const define = { ENGINE_SOURCE: JSON.stringify(engine.outputFiles[0].text) };

for (const format of ["esm", "cjs"]) {
  const outdir = `dist/${format}`;
  buildSync({ ...common, entryPoints: ["src/*.ts", "src/common/*.ts"], format, outdir, define, bundle: false });
  execFileSync(process.execPath, ["node_modules/typescript/bin/tsc", "-p", "tsconfig.types.json", "--outDir", outdir], {
    stdio: "inherit",
  });
}
writeFileSync("dist/cjs/package.json", '{ "type": "commonjs" }\n');

const entryPoints = { driver: "conformance/driver.ts", bench: "bench.ts" };
buildSync({ ...common, entryPoints, format: "esm", outdir: "build", packages: "external" });
