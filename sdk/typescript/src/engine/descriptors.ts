// Each waiter takes a file descriptor. When the process runs out, the newest waiters make room for renewals.

import { now } from "../common/clock.js";
import { Unavailable } from "../errors.js";

const SPARE = 64;
/** Descriptors may come free for other reasons, so a shortage is forgotten after this long. */
const SHORTAGE = 10_000;

interface Waiter {
  close(): void;
}

const waiters = new Set<Waiter>();
let most = Infinity;
let until = 0;

/** Counts the call as a waiter until it has ended, or throws if there is no room for it. */
export async function asWaiter<T>(waiter: Waiter, call: () => Promise<T>): Promise<T> {
  if (now() < until && waiters.size >= most)
    throw new Unavailable("the process has no file descriptor for another waiter");
  waiters.add(waiter);
  try {
    return await call();
  } finally {
    waiters.delete(waiter);
  }
}

export function makeRoom(): void {
  most = Math.max(waiters.size - SPARE, Math.ceil(waiters.size / 2), 1);
  until = now() + SHORTAGE;
  for (const waiter of [...waiters].slice(most)) {
    waiters.delete(waiter);
    waiter.close();
  }
}
