import { probe } from "./probes.js";
import type { Service } from "./service.js";
import { within } from "./time.js";

const LOOKUP_PATIENCE = 250;

/**
 * Brings calls back to their first choice, after a failover or when a name's addresses change.
 * It moves them only to a server that has just answered, and calls under way stay where they are.
 */
export async function review(service: Service): Promise<void> {
  const { turn } = service;
  const servers = service.servers.slice(0, (turn % service.servers.length) + 1);
  await within(LOOKUP_PATIENCE, Promise.all(servers.map((server) => server.name.refresh())));

  const all = servers.flatMap((server) => server.name.ranked.map((address) => ({ server, address })));
  const inUse = all.findIndex(({ server, address }) => service.isUsing(server, address));
  const candidates = service.hasFailed || inUse < 0 ? all : all.slice(0, inUse);
  const failures = await Promise.all(candidates.map((each) => probe(service, { ...each, namesNamespace: true })));
  const best = candidates[failures.indexOf(undefined)];
  if (best) service.moveBack(turn, best.server, best.address);
}
