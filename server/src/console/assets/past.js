// Who held a key at the time that the address names.

import { call } from "./api.js";
import { h } from "./dom.js";
import { moment } from "./format.js";
import { card, quoted, table, timeOf, tokenOf } from "./parts.js";
import { search, timeField } from "./search.js";

/**
 * @param {Route} route
 * @param {string} time
 */
export function holdersAt({ namespace, key }, time) {
  return search(Infinity, "", async (pageToken, _, signal) => {
    const reply = await call("LockService/ListPastHolders", { namespace, key, time, pageToken }, signal);
    return { ...reply, items: reply.holders };
  });
}

/** @param {Route} route */
export function pastHolders(route) {
  const { at } = route;
  const found = holdersAt(route, at);
  const answer = () => {
    const rows = found.items.map((lease) => ({
      key: lease.token,
      cells: [
        quoted(lease.owner),
        tokenOf(lease.token),
        timeOf(lease.acquireTime),
        lease.state === "LEASE_STATE_ENDED" ? timeOf(lease.expireTime) : "Still holds it",
      ],
    }));
    const holders = table("past", ["Holder", "Token", "Since", "Until"], rows);
    return card(`At ${moment(at)}`, rows.length ? holders : h("p.footnote", {}, "Nobody held this key."));
  };
  return {
    /** @param {AbortSignal} signal */
    load: (signal) => (at ? found.load(signal) : undefined),
    draw: () => [
      h("div.fields", {}, timeField("Who held it at", "at")),
      found.notice(),
      at && !found.isRefused && answer(),
    ],
  };
}
