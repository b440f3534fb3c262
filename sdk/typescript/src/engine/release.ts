import { now } from "../common/clock.js";
import { chunks, type Grant, type Json } from "../common/protocol.js";
import type { Link } from "./attempt.js";
import { endAttendance } from "./attendance.js";
import { forget } from "./keeper.js";
import { call, FOR_EVER } from "./retry.js";
import type { Service } from "./service.js";
import { doze } from "./time.js";

/** After this long a lease is left to expire, which also bounds the backlog in an outage. */
const GIVE_UP_AFTER = 30_000;
const AT_ONCE = 8;

const backlog: (() => Promise<unknown>)[] = [];
let senders = 0;
/** Releases that a caller asked for, and may not await before it exits. */
let underWay = 0;

function entries(grants: Grant[], report: Json): Json[] {
  return grants.map(({ key, leaseId }) => ({ key, leaseId, ...report }));
}

/** Stops renewing the leases. It resolves once their runs have said why they ended. */
export function stopKeeping(grants: Grant[]): Promise<unknown> {
  for (const { id } of grants) forget(id);
  return Promise.all(grants.map(({ id }) => endAttendance(id)));
}

/** Gives the key of a lease that had already ended. What it cannot confirm by `deadline` goes on in the background. */
export async function release(
  link: Link,
  grants: Grant[],
  report: Json,
  deadline: number,
): Promise<string | undefined> {
  const requests = entries(grants, report);
  underWay += 1;
  try {
    await stopKeeping(grants);
    const { responses } = await call(
      link,
      "BatchRelease",
      { requests },
      { until: Math.max(deadline, now() + 1000), awaitsRoom: true },
    );
    return grants.find((_, index) => !responses[index].released)?.key;
  } catch (error) {
    sendSoon(link.service, requests);
    throw error;
  } finally {
    underWay -= 1;
  }
}

export function releaseSoon({ service }: Link, grants: Grant[], report: Json): void {
  sendSoon(service, entries(grants, report), stopKeeping(grants));
}

/** Leaves the line, frees a grant that was on its way, and stops a late copy of the call. */
export function withdraw({ service }: Link, keys: string[], leaseId: string): void {
  sendSoon(
    service,
    keys.map((key) => ({ key, leaseId, unused: true })),
  );
}

/** Resolves once no release is left to send. */
export async function drained(): Promise<void> {
  while (senders + underWay > 0) await doze(2);
}

function sendSoon(service: Service, all: Json[], after?: Promise<unknown>): void {
  const until = now() + GIVE_UP_AFTER;
  for (const requests of chunks(all)) {
    backlog.push(async () => {
      await after;
      if (now() < until) await call({ service }, "BatchRelease", { requests }, { ...FOR_EVER, until });
    });
    if (senders < AT_ONCE) void sendBacklog();
  }
}

async function sendBacklog(): Promise<void> {
  senders += 1;
  // A lease whose release fails is left to expire.
  for (let send = backlog.shift(); send; send = backlog.shift()) await send().catch(() => {});
  senders -= 1;
}
