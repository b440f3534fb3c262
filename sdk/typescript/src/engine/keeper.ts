// Renews every lease of the application's thread, in batches, and tells it of each loss.

import { now } from "../common/clock.js";
import { chunks, type Json, MAX_BATCH, milliseconds } from "../common/protocol.js";
import type { Loss } from "../common/standing.js";
import { Attempt, type Link } from "./attempt.js";
import type { Hold } from "./hold.js";
import { post } from "./port.js";
import type { Service } from "./service.js";
import { jittered } from "./time.js";

/** A slow server's late answer still counts. Others are sent beside it long before this. */
const LONGEST_RENEWAL = 15_000;
/** Timers overflow at 25 days, and a lease that is not renewed may last longer. */
const LONGEST_SLEEP = 3_600_000;

const holds = new Map<number, Hold>();
let wake = Infinity;
let timer: NodeJS.Timeout | undefined;

export function keep(hold: Hold): void {
  holds.set(hold.grant.id, hold);
  wakeBy(Math.min(hold.due, hold.standing.deadline));
}

export function forget(id: number): void {
  holds.delete(id);
}

/** An earlier loss stands. */
export function lose(hold: Hold, loss: Loss): void {
  hold.standing.lose(loss);
  if (!holds.delete(hold.grant.id)) return;
  post({ kind: "lost", id: hold.grant.id });
  hold.onLoss?.();
}

/** For a FakeClient: tells the key's holders that they have lost it, and frees it. */
export async function takeAway({ service: { memory } }: Link, key: string): Promise<void> {
  for (const hold of holds.values()) if (hold.service.memory === memory && hold.grant.key === key) lose(hold, "ended");
  memory?.free(key);
}

function wakeBy(time: number): void {
  if (time >= wake) return;
  clearTimeout(timer);
  wake = time;
  timer = setTimeout(tick, Math.min(Math.max(Math.ceil(time - now()), 0), LONGEST_SLEEP));
}

function tick(): void {
  const time = now();
  const near = new Map<Service, Hold[]>();
  for (const hold of holds.values()) {
    const loss = hold.standing.loss();
    if (loss) lose(hold, loss);
    else if (hold.due <= time + (hold.attempt === undefined ? hold.pace.interval / 2 : 0)) {
      if (!near.get(hold.service)?.push(hold)) near.set(hold.service, [hold]);
    }
  }
  for (const [service, candidates] of near) {
    // Leases that are nearly due fill up the last batch, so that they come to share calls.
    const batches = Math.ceil(candidates.filter((hold) => hold.due <= time).length / MAX_BATCH);
    candidates.sort((one, other) => one.due - other.due);
    for (const batch of chunks(candidates).slice(0, batches)) void renew(service, batch, time);
  }
  let next = Infinity;
  for (const hold of holds.values()) next = Math.min(next, hold.due, hold.standing.deadline);
  wake = Infinity;
  wakeBy(next);
}

async function renew(service: Service, batch: Hold[], sent: number): Promise<void> {
  for (const hold of batch) {
    hold.attempt = sent;
    hold.due = sent + hold.pace.patience;
  }
  const attempt = new Attempt({ service });
  // A little short, so that the next batch finds the server already changed.
  const patience = Math.min(...batch.map((hold) => hold.pace.patience));
  const overdue = setTimeout(() => service.moveOn(attempt.turn), patience * 0.9);
  const requests = batch.map(({ grant }) => ({ key: grant.key, leaseId: grant.leaseId }));
  try {
    const { responses } = await attempt.call("BatchRenew", { requests }, LONGEST_RENEWAL);
    batch.forEach((hold, index) => {
      const response: Json = responses[index];
      if (response.lease) hold.renewed({ sent, validFor: milliseconds(response.validFor) });
      else lose(hold, "ended");
    });
  } catch {
    // Even a refusal is tried elsewhere: that server may have a newer list of API keys.
    service.moveOn(attempt.turn);
    // One draw for the whole batch keeps it together.
    const [time, jitter] = [now(), jittered(1)];
    for (const hold of batch.filter((each) => each.attempt === sent)) {
      hold.due = time + Math.min(20 * 2 ** hold.failures++, hold.pace.patience) * jitter;
    }
  }
  clearTimeout(overdue);
  wakeBy(Math.min(...batch.map((hold) => hold.due)));
}
