// Work under a lease that asks for its own key would wait for ever, so it gets an error.

import { AsyncLocalStorage } from "node:async_hooks";
import type { Channel } from "./channel.js";
import { type Ask, type Grant, seatsOf } from "./common/protocol.js";
import type { Standing } from "./common/standing.js";
import { AlreadyHolding, Held } from "./errors.js";

/** It has no lease id, since `inspect` shows a context on each promise that is made in it. */
interface Enclosing {
  scope: string;
  key: string;
  seats: number;
  standing: Standing;
}

const context = new AsyncLocalStorage<Enclosing[]>();
/** A timer or a socket keeps the context after its leases have ended. */
const stillHeld = () => context.getStore()?.filter(({ standing }) => !standing.loss()) ?? [];

export function under<T>(leases: Enclosing[], work: () => T): T {
  return context.run([...stillHeld(), ...leases], work);
}

/** A call with a limit on its wait is let through: the work may have started it without awaiting it. */
export async function acquire(channel: Channel, ask: Ask, signal?: AbortSignal): Promise<Grant[]> {
  const enclosing = ask.wait === Infinity ? stillHeld() : [];
  const own = enclosing.filter(({ scope, key }) => scope === channel.scope && ask.keys.includes(key));
  const read = new Set<string>();
  for (const { key } of own) {
    const taken = own.filter((each) => each.key === key).map((each) => each.seats);
    const seats = Math.min(seatsOf(ask.terms), ...taken);
    if (taken.length >= seats) throw alreadyHolding(key);
    if (seats === Infinity) read.add(key);
  }
  if (read.size > 0) {
    try {
      return await channel.run("acquire", [{ ...ask, wait: 0 }], signal);
    } catch (error) {
      if (!(error instanceof Held)) throw error;
      // A writer in line waits for the first read lease, and the second would wait behind the writer.
      if (read.has(error.key) && error.waiters > 0) throw alreadyHolding(error.key);
    }
  }
  return channel.run("acquire", [ask], signal);
}

function alreadyHolding(key: string): Error {
  const advice = "pass the lease on, or set `wait` if the work does not await this call";
  return new AlreadyHolding(`work that holds ${JSON.stringify(key)} would wait for itself: ${advice}`);
}
