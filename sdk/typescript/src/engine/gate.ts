// Each call takes a connection. Thousands that were opened at once would hold up renewals, here and at the server.

import type { Link } from "./attempt.js";
import { within } from "./time.js";

const AT_ONCE = 128;
/** A call that takes longer may be waiting in line or sitting out an outage, so it lets the next one begin. */
const TURN = 250;

/** Makes a burst of the operation's callers begin in turns, in order. */
export function gated<A extends unknown[], R>(operation: (link: Link, ...args: A) => Promise<R>) {
  const queue = new Set<() => void>();
  let inside = 0;
  const admitNext = () => {
    const [next] = queue;
    if (next && queue.delete(next)) next();
    else inside -= 1;
  };
  return async (link: Link, ...args: A): Promise<R> => {
    if (inside < AT_ONCE) inside += 1;
    else {
      await new Promise<void>((admit, reject) => {
        queue.add(admit);
        link.signal?.addEventListener("abort", () => queue.delete(admit) && reject(link.signal?.reason));
      });
    }
    const result = operation(link, ...args);
    within(TURN, result).then(admitNext, admitNext);
    return result;
  };
}
