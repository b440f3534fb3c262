// The view of one key: its holders, its line, and its past.

import { call } from "./api.js";
import { h } from "./dom.js";
import { eventTable } from "./events.js";
import { count, since } from "./format.js";
import { leaseBadge, lockBadges, timeLeft } from "./leases.js";
import { revokeButton, switchButton } from "./operate.js";
import { card, empty, heading, notice, pager, quoted, table, tokenOf } from "./parts.js";
import { holdersAt, pastHolders } from "./past.js";
import { timeline } from "./timeline.js";

/**
 * @param {Context} context
 * @returns {View}
 */
export function keyView(context) {
  const { namespace, key, page } = context.route;
  /** @type {KeyLock} */
  let lock = { key };
  /** @type {HistoryPage} */
  let history = {};
  /** @type {Lease[]} The leases that were still under way at this page's newest event. */
  let lasting = [];
  const past = pastHolders(context.route);
  return {
    title: key,
    target: { key },
    async load(signal) {
      // Get records an expiry that is due, so History must come after it.
      const reply = await call("LockService/Get", { namespace, key }, signal);
      const events = await call("LockService/History", { namespace, key, pageSize: 50, pageToken: page }, signal);
      const newest = events.events?.[0];
      const then = page && newest ? holdersAt(context.route, newest.eventTime) : undefined;
      await Promise.all([past.load(signal), then?.load(signal)]);
      [lock, history, lasting] = [{ ...reply.lock, key }, events, (page ? then?.items : reply.lock?.holders) ?? []];
    },
    draw() {
      const { holders = [], waiterCount = 0 } = lock;
      const { events = [], nextPageToken } = history;
      const picture = timeline(events, lasting);
      const summary = [
        lockBadges(lock),
        holders.length + waiterCount > 0 && ` ${count(holders.length, "holder")} and ${count(waiterCount, "waiter")}`,
      ];
      return [
        heading(h("span.key", {}, quoted(key)), summary, switchButton(context, lock)),
        disabledNotice(lock),
        !page && holders.length > 0 && card("Holders", holderTable(context, holders)),
        !page && waiterCount > 0 && card("Waiting in line", lineTable(lock)),
        past.draw(),
        picture && card("Timeline", picture),
        card("History", events.length ? eventTable(events) : empty("No events", "This key has not been used lately.")),
        pager(context.route, nextPageToken, ["Newest", "Older"]),
      ];
    },
  };
}

/** @param {KeyLock} lock */
export function disabledNotice({ disabled, disabledReason }) {
  return disabled && notice("warn", h("b", {}, "Disabled by an operator. "), quoted(disabledReason));
}

/**
 * @param {Context} context
 * @param {Lease[]} holders
 */
function holderTable(context, holders) {
  const rows = holders.map((lease) => ({
    key: lease.token,
    cells: [
      [quoted(lease.owner), metadata(lease)],
      leaseBadge(lease),
      tokenOf(lease.token),
      since(lease.acquireTime),
      timeLeft(lease),
      // A lease that is not live can still be ended at once, if it would block the key for long.
      revokeButton(context, lease),
    ],
  }));
  return table("holders", ["Holder", "State", "Token", "Held for", "Time left", ""], rows);
}

/** @param {Lease} lease */
function metadata(lease) {
  const entries = Object.entries(lease.metadata ?? {}).sort();
  return entries.map(([name, value]) => h("small", {}, quoted(name), ": ", quoted(value)));
}

/** @param {KeyLock} lock */
function lineTable({ waiters = [], waiterCount = 0 }) {
  const rows = waiters.map((waiter, place) => ({
    key: String(place),
    cells: [
      String(place + 1),
      quoted(waiter.owner),
      waiter.mode === "MODE_SHARED" ? "Shared" : "Exclusive",
      since(waiter.enqueueTime),
    ],
  }));
  const unseen = waiterCount - waiters.length;
  return [
    h("div.scroll", {}, table("waiters", ["Place", "Waiter", "Mode", "Waiting for"], rows)),
    unseen > 0 && h("p.footnote", {}, `and ${count(unseen, "other")}`),
  ];
}
