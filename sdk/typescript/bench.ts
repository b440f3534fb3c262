// Measures the TypeScript client on a private `leasehold dev`, and exits 1 if a lease is lost.

import { randomUUID } from "node:crypto";
import { Agent, request } from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { Client, type Lease } from "leasehold";
import { startDevServer } from "leasehold/testing";

const ROUNDS = 5;
const TTL = 15;
const USAGE = `usage: scripts/bench-typescript [--cycles 1000] [--leases 10000] [--seconds 60]

  --cycles    how many in each round
  --leases    how many to keep
  --seconds   for how long`;

const sorted = (numbers: number[]) => numbers.toSorted((one, other) => one - other);
const median = (numbers: number[]) => sorted(numbers)[numbers.length >> 1] as number;
/** Milliseconds, of all the process's threads. */
const cpu = () => (process.cpuUsage().user + process.cpuUsage().system) / 1000;

/** The same two calls by a plain means of posting JSON. */
function plainCycle(endpoint: string, post: (url: string, body: string) => Promise<[number | undefined, string]>) {
  return async () => {
    const body = JSON.stringify({ key: "cycle", leaseId: randomUUID() });
    for (const method of ["Acquire", "Release"]) {
      const [status, answer] = await post(`http://${endpoint}/leasehold.v1.LockService/${method}`, body);
      if (status !== 200 || !JSON.parse(answer)) throw new Error(`${method} failed: ${answer}`);
    }
  };
}

async function compareCycles(endpoint: string, count: number): Promise<void> {
  const [client, agent] = [new Client({ endpoint }), new Agent({ keepAlive: true })];
  const json = { method: "POST", headers: { "content-type": "application/json" } };
  const cycles = {
    "node:http": plainCycle(endpoint, (url, body) => {
      return new Promise((resolve, reject) => {
        const call = request(url, { ...json, agent }, async (answer) =>
          resolve([answer.statusCode, await text(answer)]),
        );
        call.on("error", reject).end(body);
      });
    }),
    fetch: plainCycle(endpoint, async (url, body) => {
      const answer = await fetch(url, { ...json, body });
      return [answer.status, await answer.text()];
    }),
    Client: () => client.withLock("cycle", () => {}),
  };
  const callers = Object.entries(cycles).map(([name, cycle]) => ({
    name,
    cycle,
    wall: [] as number[],
    used: [] as number[],
  }));
  // The callers take turns, so that a slow spell of the disk falls on all of them. Round 0 warms the compiler.
  for (let round = 0; round <= ROUNDS; round++) {
    for (const { cycle, wall, used } of callers) {
      const [started, before] = [performance.now(), cpu()];
      for (let done = 0; done < count; done++) await cycle();
      if (round === 0) continue;
      wall.push((performance.now() - started) / count);
      used.push((cpu() - before) / count);
    }
  }
  console.log(`Taking and releasing a lock: the median of ${ROUNDS} rounds of ${count.toLocaleString("en")} cycles.\n`);
  console.log("| Caller | ms a cycle | Range | Client's CPU, ms | Time beside plain calls |\n|---|---|---|---|---|");
  const plain = median(callers[0]?.wall ?? []);
  for (const { name, wall, used } of callers) {
    const figures = [median(wall), Math.min(...wall), Math.max(...wall), median(used), median(wall) / plain];
    const [time, least, most, busy, ratio] = figures.map((figure) => figure.toFixed(2));
    console.log(`| \`${name}\` | ${time} | ${least}–${most} | ${busy} | ${ratio}× |`);
  }
}

/** Takes the leases one by one, so that each has its own id and time. Gives the number lost. */
async function keepLeases(endpoint: string, count: number, seconds: number): Promise<number> {
  const client = new Client({ endpoint });
  const leases: Lease[] = [];
  while (leases.length < count) leases.push(await client.lock(`kept/${leases.length}`, { ttl: { seconds: TTL } }));
  const [started, before] = [performance.now(), cpu()];
  let least = TTL * 1000;
  while (performance.now() < started + seconds * 1000) {
    await sleep(1000);
    for (const lease of leases) least = Math.min(least, lease.remainingMs);
  }
  const share = (100 * (cpu() - before)) / (performance.now() - started);
  const live = new Set((await client.list("kept/")).flatMap((lock) => lock.holders.map((holder) => holder.token)));
  const lost = leases.filter((lease) => lease.lost || !live.has(lease.token)).length;
  console.log(
    `\n${count.toLocaleString("en")} leases with a TTL of ${TTL} s, for ${seconds} s: ${lost} lost. None had less than ` +
      `${(least / 1000).toFixed(1)} s left. The client used ${share.toFixed(1)}% of a core, with this check each second.`,
  );
  // The server ends with the benchmark, so nothing is left to release as the process exits.
  for (const lease of leases) if (!lease.lost) lease.detach();
  return lost;
}

const number = { type: "string" } as const;
const { values } = parseArgs({
  options: { cycles: number, leases: number, seconds: number, help: { type: "boolean" } },
});
const [cycles, leases, seconds] = [
  Number(values.cycles ?? 1000),
  Number(values.leases ?? 10_000),
  Number(values.seconds ?? 60),
];
if (values.help || !(Math.min(cycles, leases, seconds) > 0)) {
  console.log(USAGE);
  process.exit(values.help ? 0 : 2);
}
await using server = await startDevServer();
await compareCycles(server.endpoint, cycles);
process.exitCode = Number((await keepLeases(server.endpoint, leases, seconds)) > 0);
