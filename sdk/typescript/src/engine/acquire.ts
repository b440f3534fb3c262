// The one way that leases are taken: it repeats under one id, and withdraws the id if it fails.

import { randomUUID } from "node:crypto";
import { now } from "../common/clock.js";
import { type Ask, chunks, type Grant, type Json, milliseconds, protoDuration } from "../common/protocol.js";
import { LOSSES } from "../common/standing.js";
import { Disabled, Held, LeaseLost, LimitReached, Unavailable } from "../errors.js";
import { Attempt, type Link } from "./attempt.js";
import { Hold, type Keeping, paceOf, type Validity } from "./hold.js";
import { keep } from "./keeper.js";
import { type Caller, failureLog } from "./port.js";
import { probe } from "./probes.js";
import { releaseSoon, withdraw } from "./release.js";
import { call, Retry } from "./retry.js";
import { doze, within } from "./time.js";

/** The most that the service takes in one call. */
const LONGEST_WAIT = 24 * 3_600_000;
/** A waiting call that fails sooner than this was refused, not cut. */
const SHORTEST_STAND = 200;
/** Behind a balancer the probes may reach another server, so a waiting call is also repeated after this long. */
const LONGEST_STAND = 20_000;
/** A candidate that has stood in line for this long was accepted. */
const ESTABLISHING_STAND = 1000;

/** `onStood` is told when a call has stood in line at a server that works. */
export async function acquire(link: Link, ask: Ask, onStood?: () => void): Promise<Grant[]> {
  const end = now() + ask.wait;
  const lostGrants = new Retry(link, { until: ask.wait ? end : Infinity });
  for (;;) {
    const started = now();
    try {
      return await underOneId(link, ask, end, onStood);
    } catch (error) {
      if (error instanceof Held && now() < end) continue;
      if (!(error instanceof LeaseLost)) throw error;
      // Losses that are a long wait apart are not one outage.
      if (now() - started > link.service.settings.timeout) lostGrants.reset();
      await lostGrants.pause(new Unavailable("each lease ended before its grant arrived"));
    }
  }
}

export async function claim(link: Link, ask: Ask, most: number): Promise<Grant[]> {
  const taken: Grant[] = [];
  try {
    for (const keys of chunks(ask.keys)) {
      const count = Math.min(most - taken.length, keys.length);
      if (count > 0) taken.push(...(await acquire(link, { ...ask, keys, terms: { ...ask.terms, count } })));
    }
    return taken;
  } catch (error) {
    releaseSoon(link, taken, { unused: true });
    throw error;
  }
}

/** Outlasts outages, a full server and a disabled key. No refusal ends a candidate that was once accepted. */
export async function campaign(caller: Caller, ask: Ask, wasAccepted: boolean, delay: number): Promise<Grant[]> {
  const report = failureLog(caller, `cannot campaign for ${JSON.stringify(ask.keys[0])}`);
  let isEstablished = wasAccepted;
  for (await doze(delay, caller.signal); ; await doze(1000, caller.signal)) {
    try {
      return await acquire(caller, ask, () => {
        isEstablished = true;
      });
    } catch (error) {
      caller.signal?.throwIfAborted();
      if (![Unavailable, Disabled, LimitReached].some((Kind) => error instanceof Kind)) {
        if (!isEstablished) throw error;
        caller.service.moveOn(caller.service.turn);
      }
      report(error as Error);
    }
  }
}

/** Takes over a lease that was handed on. Only a renewal can tell how long it lasts by this process's clock. */
export async function resume(link: Link, key: string, leaseId: string, renew: boolean): Promise<Grant[]> {
  const answer = await call(link, "Renew", { key, leaseId });
  // A handover does not tell the lease's maxHold. Any finite one has a short renewal read as that limit.
  const [hold] = await collect(link, { maxHold: Number.MAX_VALUE, renew }, leaseId, answer.sent, answer);
  if (!hold) throw new LeaseLost(`the lease on ${JSON.stringify(key)} was lost: ${LOSSES.ended}`);
  return [hold.grant];
}

async function underOneId(link: Link, ask: Ask, end: number, onStood?: () => void): Promise<Grant[]> {
  const leaseId = randomUUID();
  const request = { ...ask.terms, leaseId, ...(ask.method === "Acquire" ? { key: ask.keys[0] } : { keys: ask.keys }) };
  const retry = new Retry(link, { until: ask.wait ? end : Infinity });
  let inDoubt = false;
  /** An earlier call. It stays open, and so in line, until its repeat has taken over its place. */
  let standing: Attempt | undefined;
  try {
    for (;;) {
      const wait = Math.min(Math.max(0, end - now()), LONGEST_WAIT);
      const attempt = new Attempt(link);
      const fields = { ...request, wait: wait ? protoDuration(wait) : undefined };
      let answer: Json | undefined;
      try {
        const calling = attempt.call(ask.method, fields, wait + retry.attemptTimeout, wait > 0);
        answer = await (wait > LONGEST_STAND ? within(LONGEST_STAND, calling) : calling);
      } catch (error) {
        // The repeat may need the earlier call's descriptor. The service keeps the place for a while.
        standing?.close();
        // A refusal took nothing.
        inDoubt ||= attempt.sent && (error instanceof Unavailable || error === link.signal?.reason);
        if (wait && error instanceof Unavailable && (await wasCut(link, attempt))) retry.reset();
        else await retry.pause(error);
        continue;
      } finally {
        if (attempt.server.answered > attempt.started && now() - attempt.started >= ESTABLISHING_STAND) onStood?.();
      }
      inDoubt = true;
      if (answer) return await takeAll(link, ask, leaseId, attempt.started, answer);
      standing?.close();
      standing = attempt;
      retry.reset();
    }
  } catch (error) {
    if (inDoubt) withdraw(link, ask.keys, leaseId);
    throw error;
  } finally {
    standing?.close();
  }
}

/** Whether a failed call stood in line at a service that works, as when a proxy times it out. */
async function wasCut({ service }: Link, attempt: Attempt): Promise<boolean> {
  if (!attempt.sent || now() - attempt.started < SHORTEST_STAND) return false;
  return attempt.server.answered > attempt.started + SHORTEST_STAND || !((await probe(service)) instanceof Unavailable);
}

async function takeAll(link: Link, ask: Ask, leaseId: string, sent: number, answer: Json): Promise<Grant[]> {
  const holds = await collect(link, ask, leaseId, sent, answer);
  const grants = holds.map((hold) => hold.grant);
  // A claim may come back with fewer, but with none it would say that nothing is free.
  if (grants.length >= (ask.method === "Claim" ? Math.min(answer.leases.length, 1) : ask.keys.length)) return grants;
  releaseSoon(link, grants, { unused: true });
  throw new LeaseLost(LOSSES.ended);
}

/** Starts to keep the answer's leases, each with its full time. Those that have ended are left out. */
export async function collect(
  link: Link,
  keeping: Keeping,
  leaseId: string,
  sent: number,
  answer: Json,
): Promise<Hold[]> {
  const leases: Json[] = answer.leases ?? (answer.lease ? [answer.lease] : []);
  if (!leases[0]) return [];
  const pace = paceOf(leases[0], keeping);
  const granted = { sent, validFor: milliseconds(answer.validFor) };
  let validities: (Validity | undefined)[] = leases.map(() => granted);
  // A long wait or a slow answer may have eaten much of the lease.
  if (pace.deadline(granted) - now() < pace.span * 0.75) {
    try {
      const requests = leases.map(({ key }) => ({ key, leaseId }));
      const renewed = await call(link, "BatchRenew", { requests }, { until: now() + pace.span / 4 });
      validities = renewed.responses.map(
        (each: Json) => each.lease && { sent: renewed.sent, validFor: milliseconds(each.validFor) },
      );
    } catch {
      link.signal?.throwIfAborted();
    }
  }
  return leases.flatMap((lease, index) => {
    const validity = validities[index];
    if (!validity || pace.deadline(validity) <= now()) return [];
    const hold = new Hold(link.service, leaseId, lease, validity, keeping);
    keep(hold);
    return [hold];
  });
}
