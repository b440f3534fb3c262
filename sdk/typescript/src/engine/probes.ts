// HTTP/1.1 has no pings, so long calls check on their server with a second, cheap call.

import { now } from "../common/clock.js";
import { Attempt, type Route, Silence } from "./attempt.js";
import type { Server } from "./server.js";
import type { Service } from "./service.js";
import { doze } from "./time.js";

// A frozen server is found out within the 4 s for which the others keep its waiters' places.
const INTERVAL = 1000;
const TIMEOUT = 2000;

/** Asks with Check, which needs the database as other calls do. It gives the error, if there is one. */
export async function probe(service: Service, route?: Route): Promise<Error | undefined> {
  try {
    await new Attempt({ service }, { route }).call("Check", { key: "-", token: 1 }, TIMEOUT);
    return undefined;
  } catch (error) {
    return error as Error;
  }
}

interface Watched {
  /** When the call's silence becomes a reason to probe. */
  from: number;
  onFrozen(error: Error): void;
}

/** The long calls that took one route share its probes. */
const routes = new WeakMap<Server, Map<string, Set<Watched>>>();

/** Probes the route each second, until the result is called. */
export function watchRoute(service: Service, route: Route, call: Watched): () => void {
  const known = routes.get(route.server) ?? new Map<string, Set<Watched>>();
  const name = `${route.address} ${route.namesNamespace}`;
  const calls = known.get(name) ?? new Set();
  calls.add(call);
  if (!known.has(name)) {
    routes.set(route.server, known.set(name, calls));
    void keepProbing(service, route, calls, () => known.delete(name));
  }
  return () => calls.delete(call);
}

async function keepProbing(service: Service, route: Route, calls: Set<Watched>, onEnd: () => void): Promise<void> {
  for (let sent = now(); calls.size > 0; ) {
    await doze(sent + INTERVAL - now());
    sent = now();
    const silent = [...calls].filter((call) => call.from <= sent);
    const error = silent.length > 0 ? await probe(service, route) : undefined;
    if (error?.cause instanceof Silence) {
      for (const call of silent) if (calls.has(call)) call.onFrozen(error.cause);
    }
  }
  onEnd();
}
