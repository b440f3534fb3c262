// A picture of who held a key when: a lane for each holder, a bar for each lease.

import { now } from "./clock.js";
import { h } from "./dom.js";
import { describe, endOf } from "./events.js";
import { count, moment, took } from "./format.js";
import { quoted } from "./parts.js";

const MOST_LANES = 8;
const MOST_TICKS = 5;
const TICK_SECONDS = [1, 2, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 21_600, 43_200, 86_400];
/** @type {[Tone, string][]} */
const LEGEND = [
  ["active", "Held"],
  ["good", "Released"],
  ["warn", "Expired"],
  ["bad", "Failed or revoked"],
];

/** @typedef {{lease: Lease, start: number, end: number, tone: Tone, label: string}} Hold */

/**
 * @param {KeyEvent[]} events Newest first.
 * @param {Lease[]} holders Those whose leases went on past the newest of `events`.
 * @returns {Hold[]} Latest start first.
 */
function holdsOf(events, holders) {
  /** @type {Map<string, Hold>} */
  const holds = new Map();
  /** @param {Lease} lease */
  const holdOf = (lease) => {
    const start = Date.parse(lease.acquireTime);
    const hold = holds.get(lease.token) ?? {
      lease,
      start,
      end: Date.parse(events[0]?.eventTime),
      tone: "active",
      label: "Held",
    };
    holds.set(lease.token, hold);
    return hold;
  };
  for (const event of events.toReversed()) {
    if (!event.lease) continue;
    const hold = holdOf(event.lease);
    // A revoked lease expires later on; the revocation is its story.
    if (hold.tone === "active") [hold.tone, hold.label] = describe(event);
    if (event.lease.state === "LEASE_STATE_ENDED") hold.end = endOf(event, event.lease);
    // A revocation is kept longer than the event that ends its lease.
    if (event.lease.state === "LEASE_STATE_REVOKED") hold.end = Math.min(hold.end, Date.parse(event.lease.expireTime));
  }
  for (const lease of holders) {
    holdOf(lease).end = lease.state === "LEASE_STATE_ENDED" ? Date.parse(lease.expireTime) : now();
  }
  return [...holds.values()].sort((a, b) => b.start - a.start);
}

/**
 * The latest holders get a lane each, and the rest share one.
 * @param {Hold[]} holds
 */
function lanesOf(holds) {
  const owners = [...new Set(holds.map((hold) => hold.lease.owner ?? ""))];
  const named = owners.length > MOST_LANES ? owners.slice(0, MOST_LANES - 1) : owners;
  const lanes = named
    .toSorted(new Intl.Collator(undefined, { numeric: true }).compare)
    .map((name) => ({ name, holds: holds.filter((hold) => (hold.lease.owner ?? "") === name) }));
  const rest = holds.filter((hold) => !named.includes(hold.lease.owner ?? ""));
  return rest.length ? [...lanes, { name: count(owners.length - named.length, "other"), holds: rest }] : lanes;
}

/**
 * Round local times between `start` and `end`.
 * @param {number} start
 * @param {number} end
 */
function ticksOf(start, end) {
  const least = (end - start) / MOST_TICKS / 1000;
  const step = 1000 * (TICK_SECONDS.find((seconds) => seconds >= least) ?? Math.ceil(least / 86_400) * 86_400);
  const zone = new Date(start).getTimezoneOffset() * 60_000;
  const ticks = [];
  for (let tick = Math.ceil((start - zone) / step) * step + zone; tick <= end; tick += step) ticks.push(tick);
  return ticks;
}

/**
 * @param {KeyEvent[]} events Newest first.
 * @param {Lease[]} holders
 */
export function timeline(events, holders) {
  const holds = holdsOf(events, holders);
  if (!holds.length) return undefined;
  const end = Math.max(...holds.map((hold) => hold.end));
  const start = Math.min(end - 2000, ...holds.map((hold) => hold.start));
  const share = (/** @type {number} */ length) => `${((100 * length) / (end - start)).toFixed(2)}%`;
  /** @param {Hold} hold */
  const bar = ({ lease, tone, label, ...hold }) =>
    h("span.hold", {
      key: lease.token,
      title: `${lease.owner}\n${label} · ${moment(hold.start)} for ${took(hold.end - hold.start)}\nToken ${lease.token}`,
      "data-tone": tone,
      "--left": share(hold.start - start),
      "--width": share(Math.max(0, hold.end - hold.start)),
    });
  const ticks = ticksOf(start, end).map((tick) =>
    h("span.tick", { key: tick, "--left": share(tick - start) }, h("span", {}, moment(tick))),
  );
  const lanes = lanesOf(holds).map(({ name, holds }) => [
    h("div.lane-name", { title: name }, quoted(name)),
    h("div.lane", {}, holds.map(bar)),
  ]);
  const summary = `${count(holds.length, "lease")} from ${moment(start)} to ${moment(end)}`;
  return [
    h(
      "div.timeline",
      { role: "img", "aria-label": `${summary}, listed under History` },
      lanes,
      h("div.axis", {}, ticks),
    ),
    h(
      "p.legend",
      {},
      h("span", {}, summary),
      LEGEND.map(([tone, label]) => h("span", { "data-tone": tone }, label)),
    ),
  ];
}
